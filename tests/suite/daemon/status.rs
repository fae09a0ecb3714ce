//! What an operator looks at: the status page's routes, and `status`.

use mcx_gateway::internal::{client::Client, lab::LocalGateway};
use serde_json::{Map, Value, json};

use crate::support::*;

fn status(process: &Process, more: &[&str]) -> (i32, String, String) {
    let config = process.path("gateway.toml");
    run(&[&["status", "--config", config.to_str().unwrap()], more].concat())
}

fn column<'a>(rows: &'a Value, field: &str) -> Vec<&'a str> {
    let rows = rows.as_array().unwrap().iter();
    rows.map(|row| row[field].as_str().unwrap()).collect()
}

/// A participating call, which sends nothing by itself.
fn put_call(api: &Client, name: &str, legs: u16) {
    let hop = |port| json!({"media": at(port), "clear": true});
    let leg = |n| json!({"user": format!("sip:User-{n}@{name}.example"), "peer": hop(5000 + n), "upstream": hop(6000 + n)});
    let legs: Map<_, _> = (0..legs).map(|n| (format!("leg-{n:02}"), leg(n))).collect();
    let call = json!({"role": "participating", "group": GROUP, "legs": legs});
    api.put(&format!("/v1/calls/{name}"), &call).unwrap();
}

#[test]
fn status_shows_calls_and_why_a_hop_is_silent() {
    let (process, api) = Process::start("");
    let mut call = LiveCall::new(&api, "fire");
    call.talk();
    call.handset.control.mki.key.0 = 0x2bad_2bad;
    call.handset
        .say(
            mcx_gateway::internal::floor::mcpt::MessageType::Request,
            &[],
        )
        .unwrap();
    await_drops(&api, "unknown_key", 1);
    api.put("/v1/calls/a%E2%80%AEb", &json!({"role": "controlling"}))
        .unwrap();
    let words = |more| {
        status(&process, more)
            .1
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
    };
    let (overview, hops) = (words(&[]), words(&["fire"]));
    for (shown, expected) in [
        (&overview, "calls: 2, legs: 1, keys: 3"),
        (
            &overview,
            "fire participating sip:fire@example.org 1 verify yes",
        ),
        (&overview, r"a\u{202e}b controlling"),
        (
            &overview,
            r#"mcx_packets_dropped_total{reason="unknown_key"} 1"#,
        ),
        (&hops, "fire-CSK 1 0 0 0"),
        (&hops, "fire-SPK 0 1 0 0 0 0 never"),
        (&hops, "FAR-FLOOR USER"),
        (&hops, ALICE),
        (&hops, "alice peer unknown_key=1 2bad2bad"),
    ] {
        assert!(shown.contains(expected), "{expected}: {shown}");
    }
    let (code, _, said) = status(&process, &["none"]);
    assert!(
        code == 1 && said.contains("there is no call named"),
        "{said}"
    );
}

#[test]
fn status_finds_each_form_of_token() {
    let mut process = Process::new("");
    std::fs::write(process.path("reader"), "in-a-file\n").unwrap();
    // The comment keeps the usual token out of the file.
    for settings in [
        "# api.token is generated",
        "api.read_token = 'inline'",
        "api.read_token_file = 'reader'",
    ] {
        process.configure(settings);
        process.launch();
        assert_eq!(
            status(&process, &[]),
            (0, "calls: 0, legs: 0, keys: 0\n".into(), String::new())
        );
        assert_eq!(status(&process, &["--token", "wrong"]).0, 1);
        process.end(rustix::process::Signal::INT);
    }
}

#[test]
fn calls_and_hops_are_searched_and_paged() {
    let (process, api) = Process::start("");
    put_call(&api, "big", 60);
    (0..51).for_each(|n| put_call(&api, &format!("call-{n:02}"), 0));
    let shown = |more: &[&str]| -> Value {
        serde_json::from_str(&status(&process, &[&["--json"], more].concat()).1).unwrap()
    };
    for (flags, list, count, next) in [
        (&[][..], "calls", 50, json!("call-48")),
        (&["--all"], "calls", 52, Value::Null),
        (&["big"], "items", 100, json!("leg-49")),
        (&["big", "--all"], "items", 120, Value::Null),
    ] {
        let page = shown(flags);
        assert_eq!(
            (page[list].as_array().unwrap().len(), &page["next"]),
            (count, &next)
        );
    }
    assert_eq!(
        column(&shown(&["--search", "LL-50"])["calls"], "name"),
        ["call-50"]
    );
    assert_eq!(
        column(&shown(&["--search", "user-59@"])["calls"], "name"),
        ["big"]
    );
    let hops = &shown(&["big", "--search", "user-59@"])["items"];
    assert_eq!(column(hops, "media"), ["127.0.0.1:5059", "127.0.0.1:6059"]);
    let (code, problem) = refusal(api.get(&format!("/v1/overview?search={}", "x".repeat(256))));
    assert_eq!((code, &problem["field"]), (422, &json!("search")));
}

#[test]
fn keys_that_expired_long_ago_do_not_hide_the_next_to_go() {
    let mut rig = mcx_gateway::internal::lab::Rig::default();
    let now = rig.now.wall.as_secs();
    let old = (0..60).map(|n| (format!("old-{n}"), now - 86_400 - n));
    for (name, end) in old.chain([("soon".into(), now + 60), ("far".into(), now + 2 * 86_400)]) {
        rig.put_key(
            &name,
            &json!({"generate": true, "purpose": "gmk", "expires_at": end}),
        )
        .unwrap();
    }
    let overview = json!(rig.state.overview(&Default::default()).unwrap());
    let names = column(&overview["expiring_keys"], "name");
    assert_eq!((&names[..2], names.len()), (&["soon", "old-0"][..], 50));
    assert_eq!(overview["expiring_key_count"], 61);
}

#[test]
fn the_page_is_public_and_its_data_is_not() {
    let gateway = LocalGateway::start("").unwrap();
    let get = |path| raw_request(&gateway.client, &format!("GET {path} HTTP/1.1"), b"");
    for path in ["/", "/page.css", "/page.js", "/charts.js"] {
        let response = get(path);
        assert!(response.starts_with("HTTP/1.1 200") && response.contains("default-src 'none'"));
    }
    for path in ["/v1/overview", "/v1/calls/fire/hops"] {
        assert!(get(path).starts_with("HTTP/1.1 401"));
    }
}
