// Starts the page, and asks for a token when the node wants one.

import { forgetToken, hasToken, session, setToken } from "./api.js";
import { showShare } from "./causal.js";
import { follow, forget } from "./cluster.js";
import { drawDiagram } from "./diagram.js";
import { byId, setText } from "./dom.js";
import { noteEvents } from "./events.js";
import { listKeys } from "./keys.js";
import { showLoad } from "./load.js";
import { showMembers } from "./members.js";
import { showSlowRequests } from "./slow.js";

const REFRESH_MS = 1000;

const login = byId("login");

function setLocked(locked) {
  login.hidden = !locked;
  document.querySelector("main").hidden = locked;
  byId("change-token").hidden = !hasToken();
}

function askForToken(problem) {
  if (!login.hidden) return;
  forgetToken();
  setLocked(true);
  byId("editor").close();
  byId("collection").close();
  setText(byId("state"), "Locked", "warning");
  setText(byId("login-problem"), problem);
  byId("token").focus();
}

session.addEventListener("unauthorized", () =>
  askForToken(hasToken() ? "The node does not know that token." : ""),
);
byId("change-token").onclick = () => askForToken("");
login.onsubmit = (event) => {
  event.preventDefault();
  setToken(byId("token").value.trim());
  login.reset();
  forget();
  setLocked(false);
  listKeys();
};

async function keepShowing(show) {
  for (;;) {
    if (login.hidden) await show();
    await new Promise((wake) => setTimeout(wake, REFRESH_MS));
  }
}

setLocked(false);
listKeys();
keepShowing(showLoad);
keepShowing(showSlowRequests);
follow(
  () => login.hidden,
  (view) => {
    showMembers(view);
    drawDiagram(view);
    noteEvents(view);
    showShare(view);
  },
);
