//! `/ui`, in a real browser.

use std::time::{Duration, Instant};
use std::{fs, thread};

use ratchet_harness::{Browser, Cluster, Node, Shell, wait_until};
use serde_json::{Value, json};

use crate::deployment::proxy::{Kind, Proxy};
use crate::users::Team;
use crate::{assert_mentions, causal};

fn open<'a>(cluster: &'a Cluster, node: &Node) -> Browser<'a> {
    let browser = Browser::start(&cluster.sandbox);
    browser.open(&node.url("/ui"));
    browser
}

/// Opens the editor on the first key that starts with this, as the page spells it.
#[track_caller]
fn edit(browser: &Browser, key: &str) {
    list(browser, key);
    browser.click("#keys button");
    browser.wait_for("#key", key);
}

#[track_caller]
fn list(browser: &Browser, prefix: &str) {
    // So that the old rows cannot be taken for the new.
    browser.run("document.getElementById('keys').replaceChildren()", json!([]));
    browser.fill("#prefix", &format!("{prefix}\n"));
    wait_until("the keys are listed", || {
        let keys = browser.texts("#keys button");
        !keys.is_empty() && keys.iter().all(|key| key.starts_with(prefix))
    });
}

/// Returns once the list, which follows every change, is done too.
#[track_caller]
fn commit(browser: &Browser, button: &str) {
    let before = browser.texts("#page");
    browser.click(button);
    browser.wait_until_gone("#editor");
    wait_until("the keys are listed again", || browser.texts("#page") != before);
}

fn ttl_of(node: &Node, key: &str) -> Duration {
    humantime::parse_duration(node.get(key).header("ratchet-ttl")).unwrap()
}

#[test]
fn the_dashboard_follows_a_node_out_and_back_and_shows_nothing_stale() {
    // The mark-out lasts long enough for a browser on a busy machine to see it.
    let cluster = Cluster::of(3).flag("--removal-timeout", "2500ms").build();
    // Chromium's start could starve a node of its lease.
    let browser = Browser::start(&cluster.sandbox);
    cluster.start_all();
    let (leader, followers) = cluster.settle();
    let (asked, victim) = (followers[0], followers[1]);
    let part = |node: &Node, name| format!("#member-{} .{name}", node.id);
    let all_hold = || browser.texts("#members .lease") == ["held"; 3];

    // By a link on another site.
    browser.open(&format!("data:text/html,<a href='{}'>dashboard</a>", asked.url("/ui")));
    browser.click("a");
    browser.wait_for("#state", "Live");
    browser.wait_for("#leader", &format!("Node {}", leader.id));
    browser.wait_for(&part(leader, "role"), "leader");
    wait_until("all hold leases", all_hold);
    let index = leader.put("key?durability=disk", "one").acknowledged().to_string();
    browser.wait_for("#durable-index", &index);
    browser.wait_for(&part(victim, "persisted"), &index);

    cluster.isolate(victim);
    browser.wait_for(&part(victim, "lease"), "marked out");
    browser.wait_for(&part(victim, "lease"), "removed");
    browser.wait_for("#active-set", "2 of 3");
    browser.wait_for("#nodes [data-tone=removed]", &victim.id.to_string());
    leader.put("key", "two").acknowledged();
    browser.wait_for(&part(victim, "lag"), "1 behind");
    let name = format!("Node {} ", victim.id);
    let events = browser.texts("#events span");
    let own: Vec<_> = events.iter().filter_map(|it| it.strip_prefix(&name)).take(2).collect();
    assert_eq!(own, ["is removed from the active set", "is marked out"]);
    cluster.heal_all();
    wait_until("all hold leases again", all_hold);

    cluster.isolate(asked);
    browser.wait_for("#state", "No leader");
    assert_eq!(browser.texts("#members .lease"), ["unknown"; 3]);
    assert_eq!(browser.texts("#leader, #durable-index"), ["None", "–"]);
    browser.wait_for("#own", "does not serve reads");
    cluster.heal_all();
    browser.wait_for("#state", "Live");

    // Unlike a dead node, a frozen one gives the page no error to go by.
    asked.pause();
    browser.wait_for("#state", "No answer");
    assert_eq!(browser.texts("#members .lease"), ["unknown"; 3]);
    assert_eq!(browser.texts("#members .persisted"), ["–"; 3]);
    asked.resume();
    browser.wait_for("#state", "Live");

    browser.resize(360, 700);
    let overflow =
        "const page = document.documentElement; return page.scrollWidth - page.clientWidth";
    assert_eq!(browser.run(overflow, json!([])), 0);
    assert_eq!(browser.errors(), [""; 0]);
}

#[test]
fn the_dashboard_shows_any_bytes_as_text_and_edits_them_without_loss() {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);
    let markup = "<img src=x onerror=alert(1)>";
    // The key in a path and on the page, and the value in the store and on the page.
    let cases: [(&str, &str, &[u8], &str); 6] = [
        ("%2E%2E", "..", b"C:\\new\n", "C:\\new\n"),
        ("%3Cb%3E", "<b>", markup.as_bytes(), markup),
        ("a%2F..%2Fb", "a/../b", b"one\r\ntwo\r", "one\\r\ntwo\\r"),
        ("bom%20+%26", "bom +&", "\u{feff}é\u{202e}".as_bytes(), r"\xef\xbb\xbfé\xe2\x80\xae"),
        ("empty", "empty", b"", ""),
        ("%FF%0A%5C", r"\xff\n\\", b"\0\xed\xa0\x80\\\xc3\xa9\xc3", r"\x00\xed\xa0\x80\\é\xc3"),
    ];
    for (path, _, value, _) in cases {
        node.put(path, value).acknowledged();
    }
    let browser = open(&cluster, node);
    browser.wait_for("#state", "Live");
    browser.wait_for("#keys td", markup);
    assert_eq!(browser.texts("#keys button"), cases.map(|(_, key, ..)| key));
    for (row, (path, key, value, shown)) in (1..).zip(cases) {
        browser.click(&format!("#keys tr:nth-child({row}) button"));
        browser.wait_for("#key", key);
        assert_eq!(browser.texts("#value"), [shown]);
        browser.append("#value", "!");
        commit(&browser, "#save");
        node.get(path).assert_value([value, b"!"].concat());
    }

    // The largest value is shown in part, and saved whole.
    let huge: Vec<_> = (0..4 << 20).map(|it: u32| (it % 251) as u8).collect();
    node.put("huge", &huge).acknowledged();
    edit(&browser, "huge");
    browser.wait_for("#show-all", "Only its start");
    browser.append("#expiry", "after");
    browser.fill("#ttl", "1h");
    commit(&browser, "#save");
    node.get("huge").assert_value(&huge);
    assert!(ttl_of(node, "huge") > Duration::from_secs(3000));

    // An edit keeps the deadline, however long it takes.
    let long = format!("{}\n", "word ".repeat(14)).repeat(1000);
    node.put("long?ttl=1h", &long).acknowledged();
    edit(&browser, "long");
    browser.click("#show-all");
    browser.wait_until_gone("#show-all");
    browser.append("#value", "!");
    thread::sleep(Duration::from_secs(1));
    let (start, before) = (Instant::now(), ttl_of(node, "long"));
    commit(&browser, "#save");
    node.get("long").assert_value(long + "!");
    let after = ttl_of(node, "long");
    assert!(after <= before && before - after <= start.elapsed(), "{before:?}, then {after:?}");
    assert_eq!(browser.errors(), [""; 0]);
}

#[test]
fn the_dashboard_asks_for_a_token_pages_through_keys_and_overwrites_nobody() {
    let cluster = Cluster::of(1).build();
    let node = cluster.node(1);
    let [full, read] = ["full", "read"].map(|name| {
        let path = cluster.sandbox.path(name);
        fs::write(&path, format!("{name}-secret")).unwrap();
        path.display().to_string()
    });
    node.launch(node.command(&[("--auth-token-file", &full), ("--read-token-file", &read)]));
    wait_until("it is ready", || {
        node.try_request("GET", "/readyz", &[], ()).is_ok_and(|it| it.status == 200)
    });
    let send = |method, key: &str, body: &str| {
        let headers = [("Authorization", "Bearer full-secret")];
        node.request(method, &format!("/v1/kv/{key}"), &headers, body)
    };
    let keys: Vec<_> = (10..40).map(|it| format!("users/{it}")).collect();
    for key in keys.iter().map(String::as_str).chain(["a", "z"]) {
        send("PUT", key, "old").acknowledged();
    }

    let browser = open(&cluster, node);
    browser.fill("#token", "wrong\n");
    browser.wait_for("#login-problem", "does not know that token");
    browser.fill("#token", "read-secret\n");
    browser.wait_for("#state", "Live");
    browser.open(&node.url("/ui/"));
    browser.wait_for("#state", "Live");
    browser.wait_for("#page", "Page 1");
    let traces = "return [location.href, document.cookie, localStorage.length]";
    assert_eq!(browser.run(traces, json!([])), json!([node.url("/ui/"), "", 0]));

    list(&browser, "users/");
    assert_eq!(browser.texts("#keys button"), keys[..25]);
    browser.click("#next");
    browser.wait_for("#page", "Page 2");
    assert_eq!(browser.texts("#keys button"), keys[25..]);
    browser.click("#previous");
    browser.wait_for("#page", "Page 1");
    assert_eq!(browser.texts("#keys button"), keys[..25]);

    edit(&browser, "z");
    browser.click("#save");
    browser.wait_for("#editor-problem", "read-only");
    browser.click("#cancel");
    browser.click("#change-token");
    browser.fill("#token", "full-secret\n");

    browser.click("#new");
    browser.fill("#key", "a");
    browser.fill("#value", "mine");
    browser.click("#save");
    browser.wait_for("#editor-problem", "exists already");
    send("GET", "a", "").assert_value("old");
    browser.fill("#key", ".");
    commit(&browser, "#save");
    send("GET", "%2E", "").assert_value("mine");

    edit(&browser, ".");
    send("PUT", "%2E", "theirs").acknowledged();
    browser.click("#save");
    browser.wait_for("#editor-problem", "has changed");
    assert_eq!(browser.texts("#value"), ["mine"]);
    browser.click("#delete");
    browser.click("#delete");
    browser.wait_for("#editor-problem", "has changed");
    send("GET", "%2E", "").assert_value("theirs");
    browser.click("#reload");
    browser.wait_for("#value", "theirs");
    browser.click("#delete");
    commit(&browser, "#delete");
    send("GET", "%2E", "").assert_not_found();
    assert_eq!(browser.errors(), [""; 0]);
}

#[test]
fn the_dashboard_shows_siblings_as_text_and_replaces_only_those() {
    let cluster = Cluster::of(1).start();
    let (node, markup) = (cluster.node(1), "<img src=x onerror=alert(1)>");
    for value in [markup, "two\nlines"] {
        causal::put(node, "cart", value, None);
    }
    let browser = open(&cluster, node);
    browser.wait_for("#causal-share", "32 partitions");
    browser.fill("#causal-key", "cart\n");
    browser.wait_for("#sibling-count", "2");
    assert_eq!(browser.texts("#siblings li"), [markup, r"two\nlines"]);
    causal::put(node, "cart", "unseen", None);
    browser.fill("#merged", "merged\n");
    wait_until("they are replaced", || browser.texts("#siblings li") == ["unseen", "merged"]);
    browser.click("#delete-siblings");
    browser.wait_for("#sibling-count", "0");
    assert_eq!(causal::read(node, "cart").0, [""; 0]);
    assert_eq!(browser.errors(), [""; 0]);
}

#[test]
fn another_site_may_link_to_the_dashboard_and_do_no_more() {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);
    let fetch = |path, mode, destination| {
        let site = ("Sec-Fetch-Site", "cross-site");
        let headers = [site, ("Sec-Fetch-Mode", mode), ("Sec-Fetch-Dest", destination)];
        node.request("GET", path, &headers, ())
    };
    let page = fetch("/ui", "navigate", "document");
    assert_eq!((page.status, page.header("content-type")), (200, "text/html"));
    let policy = page.header("content-security-policy");
    assert_mentions(
        policy,
        &["default-src 'none'", "script-src 'self';", "frame-ancestors 'none'"],
    );
    for (path, mode, destination) in [
        ("/ui", "navigate", "iframe"),
        ("/ui", "cors", "empty"),
        ("/ui/main.js", "no-cors", "script"),
        ("/v1/kv", "navigate", "document"),
    ] {
        fetch(path, mode, destination).assert_problem(403, "foreign_origin");
    }
    node.request("GET", "/ui/mod.rs", &[], ()).assert_problem(404, "no_such_route");
    let document: Value = node.request("GET", "/openapi.json", &[], ()).json();
    assert!(
        document["paths"]["/ui"]["get"]["responses"]["200"]["content"]["text/html"].is_object()
    );
}

#[test]
fn the_dashboard_works_under_a_path_behind_either_proxy() {
    let cluster = Cluster::of(3).redis().build();
    let browser = Browser::start(&cluster.sandbox);
    cluster.start_all();
    cluster.settle().0.put("greeting?durability=disk", "hello").acknowledged();
    for kind in Kind::ALL {
        let proxy = Proxy::before(&cluster, kind);
        for path in ["/ratchet/ui", "/ratchet/ui/", "/ratchet/ui/index.html"] {
            browser.open(&proxy.url(path));
            browser.wait_for("#state", "Live");
            browser.wait_for("#keys td", "hello");
            // These proxies also pass on what is outside that path, which others need not.
            let script = "return performance.getEntriesByType('resource').map((it) => it.name)";
            let fetched: Vec<String> =
                serde_json::from_value(browser.run(script, json!([]))).unwrap();
            assert!(fetched.contains(&proxy.url("/ratchet/ui/style.css")), "{fetched:?}");
            assert!(
                fetched.iter().all(|it| it.starts_with(&proxy.url("/ratchet/"))),
                "{fetched:?}"
            );
        }
        edit(&browser, "greeting");
        commit(&browser, "#save");
        assert_eq!(browser.errors(), [""; 0]);
    }
}

#[test]
fn the_dashboard_cuts_no_number_of_a_restored_cluster_at_any_width() {
    let cluster = Cluster::of(1).start();
    let (node, shell) = (cluster.node(1), Shell::new(&cluster));
    shell.run("ratchet put key value --ttl 100h; ratchet backup file");
    node.terminate();
    fs::remove_dir_all(&node.data_dir).unwrap();
    shell.run(&format!("ratchet restore file --data-dir '{}'", node.data_dir.display()));
    node.start();
    cluster.settle();
    let index = node.put("later?durability=disk", "value").acknowledged();
    assert_eq!(index.epoch.to_string().len(), 10);

    let browser = open(&cluster, node);
    browser.wait_for(".persisted", &index.to_string());
    browser.wait_for("#keys td", "later");
    // The texts that are broken over lines, or reach past their cell or the window. Each index first
    // gets a counter of ten digits too.
    let cut = "const cells = '.figures dd, .persisted, .lag, #keys td:nth-child(n + 3)';
        const shown = [...document.querySelectorAll(cells)].filter((it) => it.checkVisibility());
        for (const it of shown) it.textContent = it.textContent.replace(/-\\d+$/, '-1234567890');
        return shown.filter((it) => {
            const text = document.createRange();
            text.selectNodeContents(it);
            const room = Math.min(it.closest('td, dd').getBoundingClientRect().right, innerWidth);
            return text.getClientRects().length > 1 || text.getBoundingClientRect().right > room;
        }).map((it) => it.textContent)";
    for width in [320, 375, 641, 961, 1280] {
        browser.resize(width, 800);
        assert_eq!(browser.run(cut, json!([])), json!([]), "at {width} px");
    }
}

#[test]
fn a_collection_is_shown_page_by_page_in_its_database_and_can_be_deleted() {
    let cluster = Cluster::of(1).redis().start();
    let (node, jobs) =
        (cluster.node(1), (0..20).map(|it| format!(" <b>job-{it}")).collect::<String>());
    node.redis().call(&format!("SELECT 3; RPUSH jobs {jobs}; LLEN jobs"));
    let browser = open(&cluster, node);
    browser.wait_for("#state", "Live");
    browser.run(
        "const it = document.getElementById('database'); it.value = 3; it.onchange()",
        json!([]),
    );
    // A listing that was still under way would draw rows that `list` takes for its own.
    browser.wait_for("#keys button", "jobs");
    list(&browser, "jobs");
    browser.click("#keys button");
    browser.wait_for("#collection-facts", "list of 20");
    browser.click("#later-elements");
    browser.wait_for("#elements", "<b>job-19");
    assert_eq!(browser.texts("#elements tr").len(), 5);

    for _ in 0..2 {
        browser.run("document.getElementById('delete-collection').click()", json!([]));
    }
    wait_until("it is deleted", || node.redis().call("SELECT 3; EXISTS jobs") == "+OK; :0");
    assert_eq!(browser.errors(), [""; 0]);
}

#[test]
fn the_dashboard_shows_a_user_its_own_keys_and_slow_requests_and_the_load() {
    let team = Team::of(1);
    let (mut root, mut shop) = (team.redis("root"), team.redis("shop"));
    root.call("CONFIG SET slowlog-log-slower-than 0; MSET hidden 1 catalog/a 1");
    let browser = open(&team.cluster, team.node());
    browser.fill("#token", &format!("{}\n", team.secret("shop")));
    browser.wait_for("#keys button", "catalog/a");
    assert_eq!(browser.texts("#keys button"), ["catalog/a"]);

    shop.call("INCR cart/<b>1</b>");
    browser.wait_for("#slow-requests", "incr cart/<b>1</b>");
    assert!(!browser.texts("#slow-requests").concat().contains("hidden"));
    browser.wait_for("#rate", "0");
    wait_until("the load shows", || {
        shop.call(&["GET cart/1"; 50].join(";"));
        let [rate, median, tail] =
            ["#rate", "#median", "#tail"].map(|it| browser.texts(it).concat());
        rate.replace(',', "").parse().is_ok_and(|rate: u32| rate >= 50)
            && median.ends_with('s')
            && tail.ends_with('s')
    });
}
