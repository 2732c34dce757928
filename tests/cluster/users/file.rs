//! The users file, `ratchet users`, and failures to authenticate.

use std::time::{Duration, Instant};

use ratchet_harness::{Cluster, Shell, wait_until};

use super::Team;
use crate::assert_mentions;

#[test]
fn a_secret_is_replaced_without_a_gap_and_a_bad_file_changes_nothing() {
    let team = Team::of(1);
    let works = |file: &str| {
        let script = format!(
            "curl --noproxy '*' -s -o /dev/null -w '%{{http_code}}' --oauth2-bearer $(<{file}) $NODE/v1/status"
        );
        team.shell().run(&script) == "200"
    };
    team.edit("ratchet users rotate shop >new");
    assert_eq!(["shop", "new"].map(works), [true, true]);
    let mut connection = team.redis("shop");
    team.edit("ratchet users revoke shop");
    assert_eq!(["shop", "new"].map(works), [false, true]);
    assert_mentions(&connection.call("GET cart/1"), &["-NOAUTH"]);

    team.shell().run("printf '[users.late]\\nsecrets = [\"%s\"]\\n' $(<new) >>users.toml");
    wait_until("it complains", || team.node().log().contains("keeping the users from before"));
    assert!(works("new"));
    assert!(!team.node().log().contains(team.shell().run("cat new").trim()));
}

#[test]
fn editing_keeps_comments_modes_and_other_users_and_refuses_mistakes() {
    let cluster = Cluster::of(1).build();
    let shell = Shell::new(&cluster);
    let script = "ratchet users add a >secret; stat -c %a users.toml; grep -c $(<secret) users.toml || true
        sed -i '1i # Ask Ops first.' users.toml; chmod 640 users.toml; ln -s users.toml link
        for name in b c d e f; do ratchet users add $name --read 0:$name --users-file link >/dev/null & done; wait
        ratchet users remove c; stat -c %a users.toml; head -1 users.toml
        ratchet users list | awk '{ print $1, $3 }' | xargs; cp users.toml before";
    assert_eq!(
        shell.run(script),
        "600\n0\n640\n# Ask Ops first.\nNAME READ a - b 0:b d 0:d e 0:e f 0:f\n"
    );
    for (arguments, cause) in [
        ("add a", "has a already"),
        ("add 'x y'", "cannot be a user's name"),
        ("add x --write cart:", "DATABASE:PREFIX"),
        ("add x --channels ''", "write * to mean everything"),
        ("add x --write 0:a,0:b", "repeat the flag"),
        ("list --users-file /dev/null", "has no user"),
        ("add x --replies soon", "durable"),
        ("rotate x", "no user \"x\""),
        ("remove x", "no user \"x\""),
        ("add x --users-file .", "not an ordinary file"),
    ] {
        assert_mentions(&shell.fail(1, &format!("ratchet users {arguments}")), &[cause]);
    }
    shell.run("cmp users.toml before");
    assert_mentions(&cluster.node(1).refusal(&[("--users-file", "/dev/null")]), &["has no user"]);
}

#[test]
fn tokens_work_beside_users() {
    let cluster = Cluster::of(1).build();
    let (node, shell) = (cluster.node(1), Shell::new(&cluster));
    shell.run("ratchet users add reader --read '*' >reader; echo alpha >full");
    let [users, full] =
        ["users.toml", "full"].map(|it| cluster.sandbox.path(it).display().to_string());
    node.launch(node.command(&[("--users-file", &users), ("--auth-token-file", &full)]));
    wait_until("it listens", || node.log().contains("listening on http"));
    assert_eq!(
        shell.run("ratchet --token-file full put k v >&2; ratchet --token-file reader get k"),
        "v"
    );
    assert_mentions(&shell.fail(2, "ratchet --token-file reader put k v"), &["may not write `k`"]);
}

#[test]
fn repeated_failures_are_answered_late_over_both_protocols() {
    let team = Team::of(1);
    let (node, began) = (team.node(), Instant::now());
    for _ in 0..4 {
        assert_mentions(&node.redis().call("AUTH shop guess"), &["-WRONGPASS"]);
        let reply = node.request("GET", "/v1/status", &[("Authorization", "Bearer guess")], ());
        reply.assert_problem(401, "unauthorized");
    }
    // The fourth to the eighth. A slow machine only adds to it.
    assert!(began.elapsed() >= Duration::from_millis(50 + 100 + 200 + 400 + 500));
    assert_mentions(&node.log(), &["127.0.0.1 keeps failing to authenticate"]);
    let metrics = String::from_utf8(team.http("nobody", "GET /metrics", "").body).unwrap();
    assert_mentions(&metrics, &["ratchet_authentication_failures_total 8\n"]);
}
