//! `PATCH`, and the `PUT` that only creates.

use mcx_gateway::internal::{
    client::Client,
    control::spec::from_json,
    keys::Purpose,
    lab::{LocalGateway, Rig},
};
use serde_json::{Value, json};

use crate::support::*;

fn clear_leg(port: u16) -> Value {
    json!({"peer": {"media": at(port), "clear": true}})
}

fn group_of_two(api: &Client) -> Value {
    let legs = json!({"a": clear_leg(5000), "b": clear_leg(5002)});
    let call = json!({"role": "controlling", "group": GROUP, "legs": legs});
    api.put("/v1/calls/c", &call).unwrap()
}

#[test]
fn a_put_that_only_creates_leaves_what_exists_alone() {
    let gateway = LocalGateway::start("").unwrap();
    let api = &gateway.client;
    let bearer =
        json!({"tmgi": "000001", "control": "239.1.1.1:1", "subchannels": [], "mb2u": at(9)});
    for (path, document, change) in [
        (
            "/v1/keys/k",
            json!({"generate": true, "purpose": "gmk"}),
            json!({"revoked": true}),
        ),
        ("/v1/bearers/b", bearer, json!({"tmgi": "000002"})),
        (
            "/v1/calls/c",
            json!({"role": "controlling"}),
            json!({"group": GROUP}),
        ),
        (
            "/v1/calls/c/legs/a",
            clear_leg(5000),
            json!({"queueing": true}),
        ),
    ] {
        let created = api.create(path, &document).unwrap();
        let (status, problem) = refusal(api.create(path, &merged(document, change)));
        assert_eq!(status, 412);
        assert_eq!(problem["type"], "urn:mcx-gateway:problem:exists");
        assert_eq!(api.get(path).unwrap(), created);
    }
    let orphan = api.create("/v1/calls/none/legs/a", &clear_leg(5002));
    assert_eq!(refusal(orphan).0, 404);
}

#[test]
fn of_many_that_create_a_call_at_once_one_succeeds() {
    let gateway = LocalGateway::start("").unwrap();
    let create = || {
        gateway
            .client
            .create("/v1/calls/c", &json!({"role": "controlling"}))
    };
    let replies = std::thread::scope(|scope| {
        [(); 8]
            .map(|()| scope.spawn(create))
            .map(|thread| thread.join().unwrap())
    });
    assert_eq!(replies.iter().filter(|reply| reply.is_ok()).count(), 1);
}

#[test]
fn a_patch_of_a_call_changes_only_what_it_names() {
    let gateway = LocalGateway::start("").unwrap();
    let api = &gateway.client;
    let before = group_of_two(api);
    let mut events = Events::follow(api, &gateway.token);
    let patch = |patch| api.patch("/v1/calls/c", &patch).unwrap();

    let timeout = json!({"idle_timeout_s": 60});
    assert_eq!(patch(timeout.clone()), merged(before.clone(), timeout));
    assert_eq!(events.next("call.put")["legs"], 2);
    assert_eq!(patch(json!({"idle_timeout_s": null})), before);
    assert_eq!(patch(before.clone()), before);

    let legs = json!({"a": {"queueing": true}, "b": null, "c": clear_leg(5004), "d": null});
    let legs = &patch(json!({"legs": legs}))["legs"];
    assert!(legs.as_object().unwrap().keys().eq(["a", "c"]));
    assert_eq!(
        legs["a"],
        merged(before["legs"]["a"].clone(), json!({"queueing": true}))
    );
    assert_eq!(patch(json!({"legs": null}))["legs"], json!({}));
}

#[test]
fn a_refused_patch_names_the_field_and_changes_nothing() {
    let gateway = LocalGateway::start("limits.max_legs_per_call = 2").unwrap();
    let api = &gateway.client;
    let before = group_of_two(api);
    let unknown_key = json!({"peer": {"clear": null, "floor_key": "none"}});
    for (patch, status, field) in [
        (json!({"role": null}), 422, "role"),
        (json!({"idle_timeout": 1}), 422, "idle_timeout"),
        (json!({"legs": []}), 422, "legs"),
        (json!({"legs": {"a": 1}}), 422, "legs.a"),
        (
            json!({"legs": {"a": {"priority": 256}}}),
            422,
            "legs.a.priority",
        ),
        (
            json!({"legs": {"a": null, "b": unknown_key}}),
            422,
            "legs.b.peer.floor_key",
        ),
        (json!({"legs": {"c": clear_leg(5004)}}), 429, "legs"),
    ] {
        let refused = refusal(api.patch("/v1/calls/c", &patch));
        assert_eq!((refused.0, &refused.1["field"]), (status, &json!(field)));
    }
    assert_eq!(api.get("/v1/calls/c").unwrap(), before);
    for path in ["/v1/calls/none", "/v1/calls/c/legs/none", "/v1/keys/none"] {
        assert_eq!(refusal(api.patch(path, &json!({}))).0, 404);
    }
}

#[test]
fn a_patch_is_taken_as_either_media_type() {
    let gateway = LocalGateway::start("").unwrap();
    let api = &gateway.client;
    group_of_two(api);
    let document = api.get("/v1/openapi.json").unwrap();
    let route = &document["paths"]["/v1/calls/{name}/legs/{leg}"];
    let types = route["patch"]["requestBody"]["content"]
        .as_object()
        .unwrap();
    assert!(
        types
            .keys()
            .eq(["application/json", "application/merge-patch+json"])
    );
    assert!(route["put"]["responses"]["412"].is_object());
    for (priority, kind) in types.keys().enumerate() {
        let body = json!({"priority": priority}).to_string();
        let head = format!(
            "PATCH /v1/calls/c/legs/a HTTP/1.1\r\nAuthorization: Bearer {}\r\n\
             Content-Type: {kind}\r\nContent-Length: {}",
            gateway.token,
            body.len()
        );
        raw_request(api, &head, body.as_bytes());
        assert_eq!(api.get("/v1/calls/c/legs/a").unwrap()["priority"], priority);
    }
}

#[test]
fn a_patched_key_keeps_its_material_through_a_restart() {
    let (mut process, api) = Process::start("");
    let mut call = LiveCall::new(&api, "fire");
    let path = call.csk.path();
    let before = api.get(&path).unwrap();
    assert_eq!(api.patch(&path, &before).unwrap(), before);
    let secret = "5e".repeat(16);
    for patch in [
        json!({"key": secret}),
        json!({"id": "2a000009"}),
        json!({"revokd": true}),
    ] {
        let (status, problem) = refusal(api.patch(&path, &patch));
        assert!(status == 422 && !problem.to_string().contains(&secret));
    }
    api.patch(&path, &json!({"revoked": true})).unwrap();

    let api = process.crash_and_restart();
    assert_eq!(api.get(&path).unwrap()["state"], "revoked");
    let mut after = api.patch(&path, &json!({"revoked": null})).unwrap();
    // A start skips some.
    after["indexes_left"] = before["indexes_left"].clone();
    assert_eq!(after, before);
    call.request();
}

#[test]
fn a_patched_leg_keeps_its_sdes_keys() {
    let mut rig = Rig::default();
    add_key(&mut rig, "gmk", Purpose::Gmk);
    let [receive, send] = ["A", "B"].map(|digit| format!("inline:{}", digit.repeat(40)));
    let sdes = json!({"suite": "AES_CM_128_HMAC_SHA1_80", "receive": receive, "send": send});
    let call = json!({
        "role": "controlling", "group": GROUP, "media": {"mode": "verify", "keys": ["gmk"]},
        "legs": {"desk": {"user": ALICE, "sdes": sdes, "peer": {"media": at(5000)}}},
    });
    rig.put_call("c", &call).unwrap();
    let patch = from_json(r#"{"priority": 3}"#).unwrap();
    let leg = rig.change(|state| state.patch_leg("c", "desk", patch));
    assert!(leg.unwrap().sdes.unwrap().send.is_none());

    rig.control_events.clear();
    let same = merged(call, json!({"legs": {"desk": {"priority": 3}}}));
    rig.put_call("c", &same).unwrap();
    assert!(rig.control_events.is_empty(), "the leg differed");
}

#[test]
fn a_patch_of_a_large_call_writes_only_the_rows_that_it_changes() {
    let mut rig = Rig::default();
    let legs = (0..200).map(|n| (n.to_string(), clear_leg(5000 + 2 * n)));
    let call = json!({"role": "controlling", "group": GROUP, "legs": Value::from_iter(legs)});
    rig.put_call("c", &call).unwrap();
    let patch = r#"{"floor": {"t2_ms": 60000}, "legs": {"7": {"priority": 3}, "8": {}}}"#;
    rig.state
        .patch_call("c", from_json(patch).unwrap())
        .unwrap();
    let writes = rig.state.take_writes();
    let rows: Vec<_> = writes.iter().map(|write| write.name()).collect();
    assert_eq!(rows, ["c", "c/7"]);
}
