//! Who may replace a received key, and the trail that key transport leaves.

use std::fs;

use mcx_gateway::internal::{
    keys::Purpose,
    lab::{LabDomain, LocalGateway, NamedKey, await_provisioning},
    mikey::{KeyParameters, Sealer, encoding},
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
        let sender = key_sets.iter().find(|keys| keys.covers(now)).unwrap();
        let mut parameters = KeyParameters::default();
        parameters.validity.revoked = revoked;
        let sealer = Sealer::new(sender, &gmk.key, &parameters);
        let message = sealer.seal(GATEWAY, home.kms.domain(), now, &mut rand::rng());
        receive(api, &gmk.name, &encoding::to_base64(&message.unwrap()))
    };
    let [first, second] = ["first", "second"].map(|name| NamedKey::generate(name, Purpose::Gmk));
    assert_eq!(issue(&first, false).unwrap()["state"], "active");
    assert_eq!(issue(&first, true).unwrap()["state"], "revoked");
    issue(&second, true).unwrap();
    assert_eq!(refusal(issue(&second, false)).0, 409);
}

#[test]
fn a_csk_or_pck_is_replaced_only_by_its_own_sender() {
    let home = LabDomain::start("kms.example.org").unwrap();
    let mikey = json!({"kms": [home.enrol_gateway(GATEWAY).unwrap()], "issuers": {"pck": ["*"]}});
    let gateway = LocalGateway::start(&settings(mikey)).unwrap();
    let api = &gateway.client;
    await_provisioning(api, 1).unwrap();
    let [alice, bob] = [ALICE, "sip:bob@example.org"].map(|uri| home.enrol(uri).unwrap());
    for purpose in [Purpose::Csk, Purpose::Pck] {
        let upload = |user, name: &str| {
            let message = seal(user, &NamedKey::generate("", purpose), &home);
            receive(api, name, &message)
        };
        let (put, received) = (format!("put-{purpose}"), format!("received-{purpose}"));
        let path = put_key(api, &put, purpose).path();
        let before = api.get(&path).unwrap();
        assert_eq!(refusal(upload(&alice, &put)).0, 409);
        assert_eq!(api.get(&path).unwrap(), before);

        let first = upload(&alice, &received).unwrap();
        assert_eq!(refusal(upload(&bob, &received)).0, 409);
        assert_ne!(upload(&alice, &received).unwrap()["id"], first["id"]);
    }
}

#[test]
fn a_key_is_wrapped_only_under_a_kms_that_speaks_for_its_recipient() {
    const PARTNER: &str = "kms.partner.example";
    const MEDIC: &str = "sip:medic@partner.example";
    let [home, partner, unlisted] = ["kms.example.org", PARTNER, "kms.unlisted.example"]
        .map(|uri| LabDomain::start(uri).unwrap());
    for other in [&partner, &unlisted] {
        home.trust(other).and(other.trust(&home)).unwrap();
    }
    let external = json!({"uri": PARTNER, "role": "external", "speaks_for": ["*@partner.example"]});
    let mikey = json!({"kms": [home.enrol_gateway(GATEWAY).unwrap(), external]});
    let gateway = LocalGateway::start(&settings(mikey)).unwrap();
    let api = &gateway.client;
    await_provisioning(api, 3).unwrap();
    put_key(api, "gmk", Purpose::Gmk);
    let send = |fields| api.post("/v1/mikey/send", &merged(json!({"key": "gmk"}), fields));
    send(json!({"to": MEDIC, "kms": PARTNER})).unwrap();

    // The partner's KMS can make keys in Alice's name, and answer for her with a redirect.
    let namesake = partner.enrol(ALICE).unwrap();
    let redirect = namesake.open(&send(json!({"to": ALICE})).unwrap());
    for request in [
        json!({"to": ALICE, "redirect": redirect.unwrap().unwrap_err()}),
        json!({"to": [MEDIC, ALICE], "kms": PARTNER}),
        json!({"to": ALICE, "kms": "kms.unlisted.example"}),
    ] {
        let (status, problem) = refusal(send(request));
        let detail = problem["detail"].as_str().unwrap();
        assert!(status == 403 && detail.contains(ALICE) && detail.contains("speaks_for"));
    }
}
