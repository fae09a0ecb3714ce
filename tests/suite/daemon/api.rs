//! The API as a SIP server uses it.

use mcx_gateway::internal::{
    floor::mcpt::MessageType::*,
    keys::Purpose,
    lab::{LocalGateway, NamedKey, Station, Voice},
};
use serde_json::{Value, json};

use crate::support::*;

#[test]
fn resources_are_put_read_listed_and_deleted() {
    let gateway = LocalGateway::start("").unwrap();
    let api = &gateway.client;
    let mut call = LiveCall::new(api, "fire");
    put_key(api, "mscck", Purpose::Mscck);
    api.put("/v1/bearers/city", &json!({"tmgi": "00 00 01 00 F1 10", "mscck": "mscck", "control": "239.1.1.1:5000", "subchannels": [], "mb2u": "127.0.0.1:9"})).unwrap();
    assert_eq!(
        api.get("/v1/bearers").unwrap()["items"][0]["tmgi"],
        "00000100f110"
    );
    assert_eq!(
        [
            api.put(&call.path, &call.document).unwrap(),
            api.get(&call.path).unwrap()
        ],
        [call.reply.clone(), call.reply.clone()]
    );
    assert_eq!(
        api.get("/v1/calls/fire/legs/alice").unwrap()["peer"],
        call.reply["legs"]["alice"]["peer"]
    );
    call.talk();
    assert_eq!(
        api.get("/v1/calls/fire/status").unwrap()["legs"]["alice"]["peer"]["packets"]["media_received"],
        1
    );

    let first = api.get("/v1/keys?limit=3").unwrap();
    let second = api
        .get(&format!(
            "/v1/keys?limit=3&after={}",
            first["next"].as_str().unwrap()
        ))
        .unwrap();
    assert_eq!(
        (
            first["items"].as_array().unwrap().len(),
            &second["items"][0]["name"],
            &second["next"]
        ),
        (3, &json!("mscck"), &Value::Null)
    );
    assert!(
        !first
            .to_string()
            .contains(&hex::encode(call.csk.key.tgk.expose()))
    );

    assert_eq!(
        [
            refusal(api.delete("/v1/keys/mscck")).0,
            refusal(api.get("/v1/keys?limit=0")).0
        ],
        [409, 422]
    );
    for path in [
        "/v1/calls/fire/legs/alice",
        "/v1/calls/fire",
        "/v1/bearers/city",
        "/v1/keys/mscck",
    ] {
        api.delete(path).unwrap();
        assert_eq!(
            [refusal(api.get(path)).0, refusal(api.delete(path)).0],
            [404, 404]
        );
    }
}

#[test]
fn refusals_are_problem_documents_that_name_the_field_and_no_secret() {
    let gateway = LocalGateway::start("").unwrap();
    let (api, key) = (
        &gateway.client,
        NamedKey::generate("k", Purpose::Csk).document(),
    );
    let secret = key["key"].as_str().unwrap();
    for (patch, field) in [
        (json!({"key": format!("{secret}00")}), "key"),
        (json!({"id": "f0000000"}), "id"),
        (json!({"revoked": secret}), "revoked"),
        (json!({"key_file": "/etc/passwd"}), "key_file"),
    ] {
        let (status, problem) = refusal(api.put("/v1/keys/k", &merged(key.clone(), patch)));
        assert_eq!(
            (status, &problem["status"], &problem["field"]),
            (422, &json!(422), &json!(field))
        );
        assert!(!problem.to_string().contains(secret));
    }
    api.put("/v1/calls/c", &json!({"role": "controlling"}))
        .unwrap();
    assert_eq!(
        refusal(api.put(
            "/v1/calls/c/legs/a",
            &json!({"peer": {"media": "127.0.0.1:9"}})
        ))
        .1["field"],
        "peer.floor_key"
    );
    for (request, status) in [
        ("GET /nothing", 404),
        ("PATCH /v1/bearers/b", 405),
        ("GET /v1/keys/%ff", 400),
        ("PUT /v1/calls/a%0Ab", 422),
        ("GET /v1/keys?limit=x", 400),
    ] {
        let body = b"{\"role\": \"controlling\"}";
        let response = raw_request(
            api,
            &format!(
                "{request} HTTP/1.1\r\nAuthorization: Bearer {}\r\nContent-Length: {}",
                gateway.token,
                body.len()
            ),
            body,
        );
        assert!(
            response.starts_with(&format!("HTTP/1.1 {status}"))
                && response.contains("application/problem+json"),
            "{response}"
        );
    }
}

#[test]
fn the_openapi_document_is_whole_and_every_operation_is_served() {
    let gateway = LocalGateway::start("").unwrap();
    let document = gateway.client.get("/v1/openapi.json").unwrap();
    for reference in document
        .to_string()
        .split("\"#/components/schemas/")
        .skip(1)
    {
        let name = reference.split('"').next().unwrap();
        assert!(
            document["components"]["schemas"][name].is_object(),
            "{name}"
        );
    }
    let paths = document["paths"].as_object().unwrap();
    assert!(paths.len() >= 21);
    for (path, operations) in paths {
        for (method, operation) in operations.as_object().unwrap() {
            let response = raw_request(
                &gateway.client,
                &format!(
                    "{} {} HTTP/1.1",
                    method.to_uppercase(),
                    path.replace(['{', '}'], "")
                ),
                b"",
            );
            let status = if operation.get("security").is_some() {
                "200"
            } else {
                "401"
            };
            assert!(
                response.starts_with(&format!("HTTP/1.1 {status}")),
                "{method} {path}: {response}"
            );
        }
    }
}

#[test]
fn a_dispatcher_sees_and_steers_the_floor() {
    let gateway = LocalGateway::start("").unwrap();
    let (api, mut events) = (
        &gateway.client,
        Events::follow(&gateway.client, &gateway.token),
    );
    let csk = put_key(api, "csk", Purpose::Csk);
    api.put("/v1/calls/c", &json!({"role": "controlling", "group": GROUP, "floor": {"t1_ms": 600_000, "t3_ms": 0, "t4_ms": 50}})).unwrap();
    let [mut a, mut b] = ["a", "b"].map(|name| {
        let mut station = Station::new(&csk).unwrap();
        station
            .connect(
                &api.put(
                    &format!("/v1/calls/c/legs/{name}"),
                    &json!({"queueing": true, "peer": station.hop()}),
                )
                .unwrap()["peer"],
            )
            .unwrap();
        station
    });
    a.say(Request, &[]).and_then(|_| a.expect(Granted)).unwrap();
    b.say(Request, &[])
        .and_then(|_| b.expect(QueuePositionInfo))
        .unwrap();
    let floor = api.get("/v1/calls/c/floor").unwrap();
    assert_eq!(
        [
            &floor["talkers"][0]["leg"],
            &floor["queue"][0]["leg"],
            &events.next("floor.granted")["leg"]
        ],
        ["a", "b", "a"]
    );
    assert_eq!(metric(api, "mcx_floor_queue_depth"), 1);

    assert_eq!(
        api.post("/v1/calls/c/floor/revoke", &Value::Null).unwrap()["talkers"][0]["leg"],
        "b"
    );
    a.expect(Revoke).and(b.expect(Granted)).unwrap();
    assert_eq!(
        api.post("/v1/calls/c/floor/grant", &json!({"leg": "a"}))
            .unwrap()["talkers"][0]["leg"],
        "a"
    );
    assert_eq!(
        refusal(api.post("/v1/calls/c/emergency", &json!({"leg": "nobody"}))).1["field"],
        "leg"
    );
    assert!(api.get("/v1/calls/c").unwrap().get("urgency").is_none());
    let talker = &api
        .post("/v1/calls/c/emergency", &json!({"leg": "b"}))
        .unwrap()["talkers"][0];
    assert_eq!(
        [
            &talker["leg"],
            &talker["urgency"],
            &api.get("/v1/calls/c").unwrap()["urgency"]
        ],
        ["b", "emergency", "emergency"]
    );
    b.say(Release, &[]).unwrap();
    events.next("floor.idle");
    assert_eq!(events.next("floor.inactive")["call"], "c");
    assert_eq!(
        metric(api, "mcx_floor_revocations_total{cause=\"preempted\"}"),
        3
    );
    assert_eq!(
        metric(api, "mcx_floor_grant_seconds_count{queued=\"false\"}"),
        1
    );
}

#[test]
fn two_gateways_carry_a_call_over_csk_spk_and_csk_hops() {
    let [(_participating, near), (_controlling, far)] = [(); 2].map(|()| Process::start(""));
    let [gmk, spk] = [("gmk", Purpose::Gmk), ("spk", Purpose::Spk)]
        .map(|(name, purpose)| put_key(&near, name, purpose));
    for key in [&gmk, &spk] {
        far.put(&key.path(), &key.document()).unwrap();
    }
    let [mut alice, mut bob] =
        [&near, &far].map(|api| Station::new(&put_key(api, "csk", Purpose::Csk)).unwrap());
    let call = |role, legs| json!({"role": role, "group": GROUP, "media": {"mode": "verify", "keys": ["gmk"]}, "legs": legs});
    let towards = |hop: &Value| json!({"media": hop["local"]["media"], "floor": hop["local"]["floor"], "floor_key": "spk"});
    let relay = |upstream| {
        call(
            "participating",
            json!({"alice": {"user": ALICE, "peer": alice.hop(), "upstream": upstream}}),
        )
    };
    // As in an offer and its answer, the first side learns the other's ports only afterwards.
    let offer = near
        .put(
            "/v1/calls/c",
            &relay(json!({"media": at(9), "floor": at(10), "floor_key": "spk"})),
        )
        .unwrap();
    let legs = json!({"alice": {"user": ALICE, "peer": towards(&offer["legs"]["alice"]["upstream"])}, "bob": {"user": "sip:bob@example.org", "peer": bob.hop()}});
    let answer = far.put("/v1/calls/c", &call("controlling", legs)).unwrap();
    near.put(
        "/v1/calls/c",
        &relay(towards(&answer["legs"]["alice"]["peer"])),
    )
    .unwrap();
    alice
        .connect(&offer["legs"]["alice"]["peer"])
        .and(bob.connect(&answer["legs"]["bob"]["peer"]))
        .unwrap();

    let burst = |talker: &mut Station, user, listener: &Station| {
        talker
            .say(Request, &[])
            .and_then(|_| talker.expect(Granted))
            .and_then(|_| listener.expect(Taken))
            .unwrap();
        let packet = Voice::in_group(&gmk.key, user).speak(b"voice").unwrap();
        talker.media.send(&packet).unwrap();
        assert_eq!(listener.media.receive().unwrap(), &packet[..]);
        talker
            .say(Release, &[])
            .and_then(|_| listener.expect(Idle))
            .unwrap();
    };
    burst(&mut alice, ALICE, &bob);
    burst(&mut bob, "sip:bob@example.org", &alice);
}
