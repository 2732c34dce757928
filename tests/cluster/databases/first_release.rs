//! The command line against a mock that answers as a node of release 0.1.0 does.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use ratchet_harness::{Cluster, Shell, wait_until};
use serde_json::{Value, json};

use crate::assert_mentions;

const ITEM: &str = r#"{"key":"a","value":"1","index":"1-1"}"#;

/// Starts a mock that has one key, and returns its address. It leads in a later epoch than `cluster`,
/// so a client that knows both sends its requests to the mock.
fn mock_node(cluster: &Cluster) -> String {
    let mut status = cluster.node(1).request("GET", "/v1/status", &[], ()).json::<Value>();
    status["epoch"] = 99.into();
    for field in ["version", "cluster_version", "cluster_id"] {
        status.as_object_mut().unwrap().remove(field);
    }
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let status = status.to_string();
            thread::spawn(move || answer(&stream, status));
        }
    });
    address
}

fn answer(mut stream: &TcpStream, status: String) -> Option<()> {
    let mut reader = BufReader::new(stream);
    let lines = reader.by_ref().lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    reader.read_exact(&mut vec![0; length.unwrap_or(0)]).ok()?;

    let (code, body) = match head.first()?.split(' ').nth(1)? {
        target if target.contains("db=") => {
            let detail = "`db` is not a parameter of this request, which takes: durability";
            let problem = json!({ "title": "", "status": 400, "code": "invalid_parameter", "detail": detail });
            (400, problem.to_string())
        }
        "/v1/status" => (200, status),
        target if target.starts_with("/v1/kv?") => {
            (200, format!(r#"{{"items":[{ITEM}],"index":"1-1","cursor":null}}"#))
        }
        _ => (200, r#"{"succeeded":true,"index":"1-2","results":[]}"#.into()),
    };
    write!(stream, "HTTP/1.1 {code} -\r\nconnection: close\r\n\r\n{body}").ok()
}

#[test]
fn database_0_works_and_the_others_ask_for_an_upgrade() {
    let cluster = Cluster::of(1).start();
    let mut shell = Shell::new(&cluster);
    shell.variables.push(("RATCHET_ENDPOINTS", mock_node(&cluster)));
    assert_eq!(shell.run("ratchet export; ratchet export --db 0"), format!("{ITEM}\n{ITEM}\n"));
    assert_mentions(&shell.run("ratchet export | ratchet import --db 0"), &["1 key"]);
    assert_eq!(shell.run("ratchet status | awk 'NR > 1 { print $9, $10 }'"), "0.1.0 1\n");

    for script in ["ratchet export --db 1", "ratchet put key value --db 1"] {
        assert_mentions(&shell.fail(2, script), &["0.1.0", "upgrade every node"]);
    }
    let import = format!(r#"echo '{ITEM} {{"key":"b","value":"","db":1}}' | ratchet import"#);
    assert_mentions(&shell.fail(2, &import), &["upgrade every node", "nothing was imported"]);
}

#[test]
fn an_old_node_cannot_cut_the_export_of_an_upgraded_cluster_short() {
    let cluster = Cluster::of(1).start();
    let shell = Shell::new(&cluster);
    wait_until("it has version 2", || {
        shell.run("ratchet status --json | jq .cluster_version") == "2\n"
    });
    let export = format!("ratchet export -e $RATCHET_ENDPOINTS,{}", mock_node(&cluster));
    assert_mentions(&shell.fail(4, &export), &["0.1.0", "--endpoints"]);
}
