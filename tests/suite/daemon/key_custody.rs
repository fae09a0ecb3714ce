//! Who may replace a received key, and the trail that key transport leaves.

use std::fs;

use mcx_gateway::{
    keys::{Purpose, Validity},
    lab::{LabDomain, LocalGateway, NamedKey, await_provisioning},
    mikey::{KeyParameters, SealOptions, Sealer, carriage},
    net,
};
use serde_json::{Value, json};

use super::key_transport::{GATEWAY, receive, seal, settings};
use crate::support::*;

#[test]
fn an_upload_displaces_no_other_key_and_all_is_audited_and_counted() {
    let home = LabDomain::start("kms.example.org").unwrap();
    let mikey = json!({"kms": [home.enrol_gateway(GATEWAY).unwrap()], "refresh_s": 1});
    let (process, api) =
        Process::start(&format!("state.audit_file = 'audit'\n{}", settings(mikey)));
    await_provisioning(&api, 1).unwrap();
    let [alice, bob] = [ALICE, "sip:bob@example.org"].map(|uri| home.enrol(uri).unwrap());
    let upload = |user, name| {
        receive(
            &api,
            name,
            &seal(user, &NamedKey::generate("", Purpose::Csk), &home),
        )
    };
    put_key(&api, "spk", Purpose::Spk);
    let first = upload(&alice, "alice").unwrap();
    assert_eq!(
        [upload(&bob, "alice"), upload(&bob, "spk")].map(|reply| refusal(reply).0),
        [409; 2]
    );
    assert_eq!(api.get("/v1/keys/alice").unwrap(), first);

    let gmk = put_key(&api, "gmk", Purpose::Gmk);
    let send = |fields| api.post("/v1/mikey/send", &merged(json!({"key": "gmk"}), fields));
    assert_eq!(
        refusal(send(json!({"to": ALICE, "kms": "kms.unknown.example"}))).0,
        422
    );
    let mut members: Vec<_> = (0..8).map(|n| format!("sip:{n}@example.org")).collect();
    members.push(ALICE.into());
    let last = send(json!({"to": members})).unwrap()["messages"][8].clone();
    assert_eq!(
        alice
            .open(&json!({"messages": [last]}))
            .unwrap()
            .unwrap()
            .key,
        gmk.key
    );

    drop(home.server);
    let entries = |kind: &str| -> Vec<Value> {
        let audit = fs::read_to_string(process.path("audit")).unwrap();
        let all = audit
            .lines()
            .filter_map(|line| serde_json::from_str::<Value>(line).ok());
        all.filter(|entry| entry["type"] == kind).collect()
    };
    eventually("the outage is announced", || {
        !entries("kms.failed").is_empty()
    });
    assert_eq!(entries("key.received")[0]["from"], ALICE);
    assert_eq!(
        ["key.received", "key.refused", "key.sent"].map(|kind| entries(kind).len()),
        [1, 2, 1]
    );
    let metrics = api.metrics().unwrap();
    let received = |outcome| metrics[&format!("mcx_mikey_received_total{{outcome=\"{outcome}\"}}")];
    assert_eq!(
        [
            received("accepted"),
            received("refused"),
            metrics["mcx_mikey_sent_total"]
        ],
        [1.0, 2.0, 9.0]
    );
    assert!(metrics["mcx_kms_requests_total{outcome=\"failed\"}"] >= 1.0);
}

#[test]
fn a_revocation_with_the_time_of_the_key_itself_wins_in_either_order() {
    let home = LabDomain::start("kms.example.org").unwrap();
    let mikey = json!({"kms": [home.enrol_gateway(GATEWAY).unwrap()], "issuers": {"gmk": [ALICE]}});
    let gateway = LocalGateway::start(&settings(mikey)).unwrap();
    let api = &gateway.client;
    await_provisioning(api, 1).unwrap();
    let (issuer, now) = (home.enrol(ALICE).unwrap(), net::now().unix_millis());
    let key_sets = issuer.provisioning.key_sets(now);
    let issue = |gmk: &NamedKey, revoked| {
        let sealer = Sealer {
            sender: key_sets.iter().find(|keys| keys.covers(now)).unwrap(),
            key: &gmk.key,
            parameters: &KeyParameters {
                validity: Validity {
                    revoked,
                    ..Validity::default()
                },
                ..KeyParameters::default()
            },
            options: SealOptions::default(),
        };
        let message = sealer.seal(GATEWAY, home.kms.domain(), now, &mut rand::rng());
        receive(api, &gmk.name, &carriage::to_base64(&message.unwrap()))
    };
    let [first, second] = ["first", "second"].map(|name| NamedKey::generate(name, Purpose::Gmk));
    assert_eq!(issue(&first, false).unwrap()["state"], "active");
    assert_eq!(issue(&first, true).unwrap()["state"], "revoked");
    issue(&second, true).unwrap();
    assert_eq!(refusal(issue(&second, false)).0, 409);
}
