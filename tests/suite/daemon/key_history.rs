//! Revoking a key that came by MIKEY, and what may be done with it afterwards.

use mcx_gateway::internal::{
    client::Client,
    keys::Purpose,
    lab::{LabDomain, LabUser, NamedKey, await_provisioning},
};
use serde_json::json;

use super::key_transport::{GATEWAY, receive, seal, settings};
use crate::support::*;

fn start() -> (LabDomain, LabUser, Process, Client) {
    let home = LabDomain::start("kms.example.org").unwrap();
    let mikey = json!({"kms": [home.enrol_gateway(GATEWAY).unwrap()], "issuers": {"gmk": [ALICE]}});
    let (process, api) = Process::start(&settings(mikey));
    await_provisioning(&api, 1).unwrap();
    let alice = home.enrol(ALICE).unwrap();
    (home, alice, process, api)
}

#[test]
fn old_messages_stay_refused_after_replacement_deletion_and_a_crash() {
    let (home, alice, mut process, api) = start();
    let [revoked, deleted, upload] = [Purpose::Gmk, Purpose::Gmk, Purpose::Csk]
        .map(|purpose| seal(&alice, &NamedKey::generate("", purpose), &home));
    let installed = receive(&api, "revoked", &revoked).unwrap();
    let patched = api
        .patch("/v1/keys/revoked", &json!({"revoked": true}))
        .unwrap();
    assert_eq!(
        patched,
        merged(installed, json!({"revoked": true, "state": "revoked"}))
    );
    api.put(
        "/v1/keys/revoked",
        &json!({"generate": true, "purpose": "gmk"}),
    )
    .unwrap();
    for (name, message) in [("deleted", &deleted), ("upload", &upload)] {
        receive(&api, name, message).unwrap();
        api.delete(&format!("/v1/keys/{name}")).unwrap();
    }

    let api = process.crash_and_restart();
    await_provisioning(&api, 1).unwrap();
    for (name, message) in [
        ("revoked", &revoked),
        ("deleted", &deleted),
        ("upload", &upload),
    ] {
        for name in [name, "another name"] {
            assert_eq!(refusal(receive(&api, name, message)).0, 409, "{name}");
        }
    }

    let mut events = Events::follow(&api, TOKEN);
    let request = json!({"name": "deleted", "message": deleted, "allow_replay": true});
    assert_eq!(
        api.post("/v1/mikey/receive", &request).unwrap()["state"],
        "active"
    );
    assert_eq!(events.next("key.received")["allow_replay"], true);
}

#[test]
fn an_unusable_key_protects_no_xml_and_yields_no_seed_but_can_announce_its_revocation() {
    let (home, alice, _process, api) = start();
    receive(
        &api,
        "gmk",
        &seal(&alice, &NamedKey::generate("", Purpose::Gmk), &home),
    )
    .unwrap();
    put_key(&api, "csk", Purpose::Csk);
    let regroup = json!({"gmk": "gmk", "seed": "07".repeat(16), "group": GROUP});
    api.put(
        "/v1/keys/rgk",
        &json!({"id": "0b000002", "regroup": regroup}),
    )
    .unwrap();
    let send = || api.post("/v1/mikey/send", &json!({"key": "gmk", "to": ALICE}));
    let member = json!({"key": "csk", "user": ALICE});
    let seed = || api.post("/v1/keys/rgk/seed", &json!({"members": [member]}));
    let encrypt = || {
        api.post(
            "/v1/xml/encrypt",
            &merged(member.clone(), json!({"material": "07".repeat(16)})),
        )
    };
    send().and(seed()).and(encrypt()).unwrap();

    let endings = [
        json!({"expires_at": 1}),
        json!({"expires_at": null, "revoked": true}),
    ];
    for ending in &endings {
        api.patch("/v1/keys/csk", ending).unwrap();
        assert_eq!([refusal(seed()).0, refusal(encrypt()).0], [409; 2]);
    }
    api.patch("/v1/keys/csk", &json!({"revoked": false}))
        .unwrap();
    for ending in &endings {
        api.patch("/v1/keys/gmk", ending).unwrap();
        assert_eq!(refusal(seed()).0, 409);
    }
    let opened = alice.open(&send().unwrap()).unwrap().unwrap();
    assert!(opened.parameters.validity.revoked);
}
