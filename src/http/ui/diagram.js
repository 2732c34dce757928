// Draws the members in a ring, with a line for each lease that the leader could grant.

import { byId } from "./dom.js";
import { LEASES } from "./members.js";

const RING_RADIUS = 82;

let drawn = "";

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

export function drawDiagram({ members }) {
  const nodes = members.map(({ id, voter, leads, lease }, at) => {
    const angle = (2 * Math.PI * at) / members.length;
    const distance = members.length > 1 ? RING_RADIUS : 0;
    return { id, voter, leads, lease, x: distance * Math.sin(angle), y: -distance * Math.cos(angle) };
  });
  const wanted = JSON.stringify(nodes);
  if (wanted === drawn) return;
  drawn = wanted;

  const leader = nodes.find((node) => node.leads);
  const link = ({ x, y, lease }) =>
    shape("line", { x1: leader.x, y1: leader.y, x2: x, y2: y, "data-tone": lease });
  byId("links").replaceChildren(...nodes.filter((node) => leader && !node.leads).map(link));

  const radius = Math.min(20, 190 / nodes.length);
  const disc = ({ id, voter, leads, lease, x, y }) =>
    shape(
      "g",
      { transform: `translate(${x} ${y})`, class: voter ? "voter" : "learner", "data-tone": leads ? "leader" : lease },
      shape("circle", { r: radius }),
      shape("text", {}, String(id)),
      // On the outside, clear of the lines.
      shape("text", { class: "caption", y: (y < 0 ? -1 : 1) * (radius + 10) }, leads ? "leader" : LEASES[lease]),
    );
  byId("nodes").replaceChildren(...nodes.map(disc));
}
