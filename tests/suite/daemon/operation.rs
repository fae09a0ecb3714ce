//! Reloads, drains, health and the audit log.

use std::{fs, sync::mpsc};

use mcx_gateway::internal::{
    client::Client,
    keys::Purpose,
    lab::{LocalGateway, NamedKey},
};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::*;

const FIXED_CALL: &str = "[calls.fixed]\nrole = \"controlling\"\nlegs.a.peer = { media = \"127.0.0.1:9\", clear = true }";

#[test]
fn a_reload_loses_no_packet_and_a_bad_file_changes_nothing() {
    let (process, api) = Process::start("");
    let mut call = LiveCall::new(&api, "fire");
    let renewed = Client::with_token(api.url(), "renewed").unwrap();
    let (stop, stopped) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while stopped.recv_timeout(std::time::Duration::from_millis(1))
                == Err(mpsc::RecvTimeoutError::Timeout)
            {
                call.talk();
            }
        });
        let good = format!(
            "api.token = \"renewed\"\nnetwork.ports = \"100-200\"\nlimits.max_calls = 2\n{FIXED_CALL}"
        );
        assert!(
            process.reload(&good).contains("reloaded") && process.log().contains("network.ports")
        );
        for bad in [
            "limits.max_calls = \"many\"",
            "[calls.x]\nrole = \"controlling\"\nmedia.keys = [\"gone\"]",
        ] {
            assert!(process.reload(bad).contains("reload refused"));
            assert_eq!(
                [
                    refusal(api.get("/v1/calls")).0,
                    refusal(renewed.put("/v1/calls/third", &json!({"role": "controlling"}))).0
                ],
                [401, 429]
            );
            assert_eq!(refusal(renewed.delete("/v1/calls/fixed")).0, 409);
        }
        process.reload("");
        assert_eq!(refusal(api.get("/v1/calls/fixed")).0, 404);
        drop(stop);
    });
}

#[test]
fn what_the_api_does_to_a_declared_key_survives_a_restart() {
    let key = NamedKey::generate("k", Purpose::Csk);
    let (mut process, api) = Process::start(&format!(
        "[keys.k]\n{}{FIXED_CALL}",
        toml::to_string(&key.document()).unwrap()
    ));
    let call = api.get("/v1/calls/fixed").unwrap();
    api.put(
        &key.path(),
        &merged(key.document(), json!({"revoked": true})),
    )
    .unwrap();
    let api = process.crash_and_restart();
    assert_eq!(
        [
            api.get(&key.path()).unwrap()["state"].clone(),
            api.get("/v1/calls/fixed").unwrap()
        ],
        [json!("revoked"), call]
    );
}

#[test]
fn a_drain_refuses_new_calls_and_ends_when_the_last_one_does() {
    let (mut process, api) = Process::start("limits.drain_timeout_s = 600");
    let mut call = LiveCall::new(&api, "fire");
    process.signal(Signal::TERM);
    eventually("readiness fails", || api.get("/readyz").is_err());
    assert_eq!(
        refusal(api.put("/v1/calls/new", &json!({"role": "controlling"}))).1["type"],
        "urn:mcx-gateway:problem:draining"
    );
    put_key(&api, "next", Purpose::Csk);
    api.put(
        &call.path,
        &merged(
            call.document.clone(),
            json!({"legs": {"alice": {"peer": {"floor_key": "next"}}}}),
        ),
    )
    .unwrap();
    drop((
        call.talk(),
        call.request(),
        api.get("/healthz").unwrap(),
        api.delete(&call.path).unwrap(),
    ));
    assert_eq!(process.wait(), Some(0));
}

#[test]
fn at_the_deadline_calls_are_kept_for_the_next_start() {
    let (mut process, api) =
        Process::start("state.checkpoint_ms = 60000\nlimits.drain_timeout_s = 600");
    let mut call = LiveCall::new(&api, "fire");
    let (request, _) = call.request();
    api.post("/v1/drain", &json!({"timeout_s": 0})).unwrap();
    assert_eq!(process.wait(), Some(0));
    let api = process.launch();
    call.handset.floor.send(&request).unwrap();
    await_drops(&api, "replayed", 1);
    call.request();
}

#[test]
fn a_worker_that_hangs_or_dies_fails_the_health_check() {
    let gateway = LocalGateway::start("").unwrap();
    let (api, handle) = (&gateway.client, gateway.daemon().unwrap().gateway.clone());
    api.put("/v1/calls/c", &json!({"role": "controlling"}))
        .unwrap();
    let (release, released) = mpsc::channel::<()>();
    let saboteur = std::thread::spawn(move || {
        let hang_then_die = handle.run_on_worker::<()>("c", move |_, _, _| {
            std::panic::resume_unwind(Box::new(released.recv()))
        });
        mcx_gateway::internal::daemon::runtime()
            .unwrap()
            .block_on(hang_then_die)
    });
    let says = |cause: &str| {
        api.get("/healthz")
            .is_err_and(|error| error.to_string().contains(cause))
    };
    eventually("the hang shows", || says("not responding"));
    drop(release);
    eventually("the death shows", || says("has died"));
    assert!(
        saboteur.join().unwrap().is_err()
            && api.get("/readyz").is_err()
            && metric(api, "mcx_healthy") == 0
    );
}

#[test]
fn the_audit_log_has_every_change_and_no_secret() {
    let (mut process, api) = Process::start(
        "state.audit_file = \"audit\"\nlog.format = \"json\"\nlog.level = \"debug\"",
    );
    let call = LiveCall::new(&api, "fire");
    api.put(
        "/v1/calls/%22%7D%E2%80%A8x",
        &json!({"role": "controlling"}),
    )
    .and(api.delete(&call.path))
    .unwrap();
    call.handset.media.send(b"junk").unwrap();
    process.end(Signal::INT);
    let (audit, log) = (
        fs::read_to_string(process.path("audit")).unwrap(),
        process.log(),
    );
    let entries: Vec<Value> = audit
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert_eq!(
        entries
            .iter()
            .map(|entry| &entry["type"])
            .collect::<Vec<_>>(),
        [
            "key.put",
            "key.put",
            "key.put",
            "call.put",
            "call.put",
            "call.deleted"
        ]
    );
    assert!(
        entries[4]["call"] == "\"}\u{2028}x"
            && entries[4]["by"].as_str().unwrap().starts_with("127.")
    );
    assert!(
        log.lines()
            .all(|line| serde_json::from_str::<Value>(line).is_ok())
    );
    for secret in [hex::encode(call.csk.key.tgk.expose()), TOKEN.into()] {
        assert!(!audit.contains(&secret) && !log.contains(&secret));
    }
}

#[test]
fn a_reload_of_an_empty_file_ends_no_call() {
    let (process, api) = Process::start("calls.yard.role = 'controlling'");
    std::fs::write(process.path("gateway.toml"), "").unwrap();
    process.signal(Signal::HUP);
    eventually("it is refused", || {
        process.log().contains("the file is empty")
    });
    assert!(api.get("/v1/calls/yard").is_ok());
}
