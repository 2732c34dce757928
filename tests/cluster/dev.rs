//! `ratchet dev`: a local cluster from one command.

use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process, kill_process_group, test_kill_process};

use crate::without_the_timer;
use ratchet_harness::{Client, Process, Role, Sandbox, ratchet, wait_for, wait_until};

struct Dev {
    process: Process,
    nodes: Vec<(Client, Pid)>,
}

impl Dev {
    /// Returns once the banner is complete, which promises that the cluster serves.
    fn start(sandbox: &Sandbox, name: &str, flags: &[&str]) -> Self {
        let mut command = ratchet("dev");
        command.arg("--data-dir").arg(sandbox.path("data"));
        command.args(["--port", &sandbox.ports.http(1).port().to_string()]);
        // In a group of its own, as a shell would run it.
        command.args(flags).process_group(0);
        let mut dev =
            Self { process: Process::spawn(&mut command, &sandbox.path(name)), nodes: Vec::new() };
        wait_until("it prints a curl line", || {
            assert_eq!(dev.process.exit_status(), None);
            dev.process.stdout().contains("curl ")
        });

        let banner = dev.process.stdout();
        let lines = banner.lines().filter(|line| line.starts_with("node "));
        for (id, line) in (1..).zip(lines) {
            let client = Client::new(sandbox.ports.http(id));
            let pid = line.strip_prefix(&format!("node {id}  {}  pid ", client.url("")));
            let pid = Pid::from_raw(pid.expect(line).parse().unwrap()).unwrap();
            dev.nodes.push((client, pid));
        }
        dev
    }

    fn leader(&self) -> &(Client, Pid) {
        wait_for("a leader serves", || {
            self.nodes.iter().find(|(client, _)| {
                let status = client.try_status();
                status.is_some_and(|status| status.role == Role::Leader && status.active)
            })
        })
    }

    /// A terminal signals the whole foreground group.
    fn press_ctrl_c(&self) {
        kill_process_group(self.process.pid(), Signal::INT).unwrap();
    }

    fn assert_stops_cleanly(mut self) {
        assert!(self.process.wait().success());
        assert!(!self.process.stderr().contains("panicked"));
        for (_, pid) in &self.nodes {
            assert!(test_kill_process(*pid).is_err(), "{pid:?} is left");
        }
    }
}

impl Drop for Dev {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = kill_process_group(self.process.pid(), Signal::KILL);
        }
    }
}

#[test]
fn dev_prints_what_to_try_and_keeps_going_when_a_node_is_killed() {
    let sandbox = Sandbox::exclusive();
    let mut dev = Dev::start(&sandbox, "dev", &[]);
    assert_eq!(dev.nodes.len(), 3);
    for (id, (client, _)) in (1..).zip(&dev.nodes) {
        assert_eq!(client.status().id, id);
    }

    let before = dev.leader().0.status().last_index;
    let banner = dev.process.stdout();
    for line in banner.lines() {
        if let Some(start) = line.find("curl ") {
            assert!(line.contains(&dev.nodes[0].0.url("/v1/kv/")), "{line}");
            let mut shell = Command::new("sh");
            shell.args(["-c", &line[start..]]).env("no_proxy", "*");
            assert!(shell.output().unwrap().status.success(), "{line}");
        }
    }
    assert!(dev.leader().0.status().last_index > before, "curl wrote");

    let (killed, pid) = dev.leader();
    kill_process(*pid, Signal::KILL).unwrap();
    wait_until("the pid was that node's", || killed.try_status().is_none());
    let (successor, _) = dev.leader();
    successor.put("key", "value").acknowledged();
    successor.get("key").assert_value("value");
    assert_eq!(dev.process.exit_status(), None);

    dev.process.signal(Signal::TERM);
    dev.assert_stops_cleanly();
}

#[test]
fn ctrl_c_of_dev_loses_nothing_and_leaves_no_process() {
    let sandbox = Sandbox::exclusive();
    let flags = ["--nodes", "5", "--flush-interval", "5s"];
    let dev = Dev::start(&sandbox, "first", &flags);
    assert_eq!(dev.nodes.len(), 5);
    wait_until("all are active", || dev.nodes.iter().all(|(client, _)| client.status().active));

    let (leader, _) = dev.leader();
    let index = leader.put("key", "value").acknowledged();
    assert!(leader.status().durable_index < index);
    without_the_timer(|| {
        dev.press_ctrl_c();
        dev.assert_stops_cleanly();
    });

    let mut fewer = ratchet("dev");
    fewer.arg("--data-dir").arg(sandbox.path("data"));
    fewer.args(["--port", &sandbox.ports.http(1).port().to_string()]);
    assert!(Process::spawn(&mut fewer, &sandbox.path("fewer")).refusal().contains("--nodes 5"));

    let dev = Dev::start(&sandbox, "second", &flags);
    let reply = dev.nodes[0].0.get("key");
    assert_eq!(reply.assert_value("value").update_index(), index);
    dev.press_ctrl_c();
    dev.assert_stops_cleanly();
}

#[test]
fn with_auto_it_passes_over_a_taken_port_and_prints_a_redis_cli_line_that_works() {
    // If this fails, something else has the port, which is as good.
    let _taken = std::net::TcpListener::bind("127.0.0.1:6379");
    let sandbox = Sandbox::exclusive();
    let mut command = ratchet("dev");
    command.args(["--redis-port", "auto", "--port", &sandbox.ports.http(1).port().to_string()]);
    let mut dev =
        Process::spawn(command.arg("--data-dir").arg(sandbox.path("data")), &sandbox.path("dev"));
    wait_until("it prints the banner", || dev.stdout().contains(" status\n"));
    Client::new(sandbox.ports.http(1)).put("greeting?durability=disk", "hello").acknowledged();
    let banner = dev.stdout();
    let line = banner.lines().find(|line| line.contains("redis-cli")).unwrap();
    assert!(!line.contains("6379"), "{line}");
    wait_until("it works", || {
        Command::new("sh").args(["-c", line]).output().unwrap().stdout == b"hello\n"
    });
    kill_process(dev.pid(), Signal::INT).unwrap();
    assert!(dev.wait().success());
}
