//! Headless Chromium, driven over WebDriver. Elements are named by CSS selectors.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::{fs, thread};

use rustix::process::{Signal, kill_process_group};
use serde_json::{Value, json};

use super::process::{deaf, run};
use super::{Client, Process, Sandbox, wait_for, wait_until};

/// Past the id of any node.
const PORT_ID: u64 = 99;

/// WebDriver's name for the field that identifies an element.
const ELEMENT: &str = "element-6066-11e4-a52e-4f735466cecf";

const SWITCHES: [&str; 7] = [
    "--headless",
    // Its sandbox refuses root, and it visits only the test's own nodes.
    "--no-sandbox",
    "--disable-dev-shm-usage",
    "--disable-gpu",
    "--no-proxy-server",
    // Left alone it would call its maker.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--window-size=1280,1000",
];

/// Chromium fails its pending requests, even to loopback, when any address of the machine changes,
/// as one does whenever a container starts. It has no switch for that, but hears of it by netlink.
const NO_NETLINK: &str = "
#include <errno.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

int socket(int domain, int type, int protocol) {
    if (domain != AF_NETLINK) return syscall(SYS_socket, domain, type, protocol);
    errno = EAFNOSUPPORT;
    return -1;
}
";

fn build_no_netlink(sandbox: &Sandbox) -> PathBuf {
    let [source, library] = ["no-netlink.c", "no-netlink.so"].map(|name| sandbox.path(name));
    fs::write(&source, NO_NETLINK).unwrap();
    run(Command::new("cc").args(["-shared", "-fPIC", "-o"]).arg(&library).arg(source));
    library
}

pub struct Browser<'a> {
    driver: Process,
    client: Client,
    session: String,
    _sandbox: &'a Sandbox,
}

impl<'a> Browser<'a> {
    #[track_caller]
    pub fn start(sandbox: &'a Sandbox) -> Self {
        let client = Client::new(sandbox.ports.http(PORT_ID));
        let mut command = deaf("chromedriver");
        command.arg(format!("--port={}", client.address.port())).process_group(0);
        command.envs(["HOME", "TMPDIR"].map(|name| (name, sandbox.path(""))));
        command.env("LD_PRELOAD", build_no_netlink(sandbox));
        let driver = Process::spawn(&mut command, &sandbox.path("chromedriver"));
        let mut browser = Self { driver, client, session: "/session".into(), _sandbox: sandbox };
        let listens = || browser.client.try_request("GET", "/status", &[], ()).is_ok();
        wait_until("chromedriver listens", listens);

        let wanted = json!({
            "goog:chromeOptions": { "args": SWITCHES },
            "goog:loggingPrefs": { "browser": "SEVERE" },
        });
        let session = browser.command("", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.session = format!("/session/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    #[track_caller]
    fn command(&self, path: &str, body: Value) -> Value {
        let path = format!("{}{path}", self.session);
        let reply = self.client.request("POST", &path, &[], body.to_string());
        assert_eq!(reply.status, 200, "{path} {:.200}: {reply:?}", body.to_string());
        reply.json::<Value>()["value"].take()
    }

    #[track_caller]
    pub fn open(&self, url: &str) {
        self.command("/url", json!({ "url": url }));
    }

    /// Runs the body of a function, which finds its `arguments` as usual.
    #[track_caller]
    pub fn run(&self, script: &str, arguments: Value) -> Value {
        self.command("/execute/sync", json!({ "script": script, "args": arguments }))
    }

    /// Of each match that is shown: its text, or what it holds if it is a field.
    #[track_caller]
    pub fn texts(&self, selector: &str) -> Vec<String> {
        let script = "return [...document.querySelectorAll(arguments[0])]
            .filter((it) => it.checkVisibility())
            .map((it) => it.matches('input, textarea') ? it.value : it.textContent)";
        serde_json::from_value(self.run(script, json!([selector]))).unwrap()
    }

    /// Waits until a match is shown that has this in its text.
    #[track_caller]
    pub fn wait_for(&self, selector: &str, text: &str) {
        let shown = || self.texts(selector).iter().any(|it| it.contains(text));
        wait_until(&format!("`{selector}` shows {text:?}"), shown);
    }

    #[track_caller]
    pub fn wait_until_gone(&self, selector: &str) {
        wait_until(&format!("`{selector}` is gone"), || self.texts(selector).is_empty());
    }

    /// Waits for a match that is shown and not disabled, and returns its path.
    #[track_caller]
    fn usable(&self, selector: &str) -> String {
        let script = "return [...document.querySelectorAll(arguments[0])]
            .find((it) => it.checkVisibility() && !it.disabled)";
        wait_for(&format!("`{selector}` can be used"), || {
            Some(format!("/element/{}", self.run(script, json!([selector]))[ELEMENT].as_str()?))
        })
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.command(&format!("{}/click", self.usable(selector)), json!({}));
    }

    /// Types at the end of a field.
    #[track_caller]
    pub fn append(&self, selector: &str, text: &str) {
        // WebDriver moves the caret only in a field that it has to focus.
        self.run("document.activeElement.blur()", json!([]));
        self.command(&format!("{}/value", self.usable(selector)), json!({ "text": text }));
    }

    #[track_caller]
    pub fn fill(&self, selector: &str, text: &str) {
        self.command(&format!("{}/clear", self.usable(selector)), json!({}));
        self.append(selector, text);
    }

    #[track_caller]
    pub fn resize(&self, width: u32, height: u32) {
        let params =
            json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
        let command = json!({ "cmd": "Emulation.setDeviceMetricsOverride", "params": params });
        self.command("/goog/cdp/execute", command);
    }

    /// Exceptions and breaches of the page's policy since the last call, but not failed requests.
    #[track_caller]
    pub fn errors(&self) -> Vec<String> {
        let log = self.command("/se/log", json!({ "type": "browser" }));
        let errors = log.as_array().unwrap().iter().filter(|it| it["source"] != "network");
        errors.map(|it| it["message"].to_string()).collect()
    }
}

impl Drop for Browser<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            let text = json!({ "script": "return document.body.innerText", "args": [] });
            for (path, body) in [("execute/sync", text), ("se/log", json!({ "type": "browser" }))] {
                let target = format!("{}/{path}", self.session);
                if let Ok(reply) = self.client.try_request("POST", &target, &[], body.to_string()) {
                    eprintln!("---- {path}\n{:.4000}", String::from_utf8_lossy(&reply.body));
                }
            }
        }
        // The group holds Chromium too.
        let _ = kill_process_group(self.driver.pid(), Signal::KILL);
    }
}
