//! MIKEY-SAKKE, the KMS interface, regroups and signalling XML, through the API and the commands.

use std::fs;

use mcx_gateway::{
    internal::{
        client::Client,
        keys::{Purpose, UnixMillis, Validity},
        lab::{LabDomain, LabUser, LocalGateway, NamedKey, await_provisioning},
        mikey::KeyParameters,
    },
    signalling::SignallingKey,
};
use serde_json::{Value, json};

use crate::support::*;

pub(super) const GATEWAY: &str = "sip:mcptt@example.org";
const GMS: &str = "sip:gms@partner.example";

pub(super) fn settings(mikey: Value) -> String {
    toml::to_string(&json!({"mikey": merged(json!({"identity": GATEWAY}), mikey)})).unwrap()
}

pub(super) fn receive(
    api: &Client,
    name: &str,
    message: &str,
) -> Result<Value, mcx_gateway::internal::client::ClientError> {
    api.post(
        "/v1/mikey/receive",
        &json!({"name": name, "message": message}),
    )
}

pub(super) fn seal(user: &LabUser, key: &NamedKey, home: &LabDomain) -> String {
    user.seal(
        &key.key,
        &KeyParameters::default(),
        GATEWAY,
        home.kms.domain(),
    )
    .unwrap()
}

#[test]
fn a_csk_is_bound_to_its_sender_and_an_outage_of_the_kms_stops_nothing() {
    let home = LabDomain::start("kms.example.org").unwrap();
    let (mut process, api) = Process::start(&settings(
        json!({"kms": [home.enrol_gateway(GATEWAY).unwrap()]}),
    ));
    await_provisioning(&api, 1).unwrap();
    let (alice, csk) = (
        home.enrol(ALICE).unwrap(),
        NamedKey::generate("csk", Purpose::Csk),
    );
    let (message, later) = (
        seal(&alice, &csk, &home),
        seal(&alice, &NamedKey::generate("", Purpose::Csk), &home),
    );
    assert_eq!(
        refusal(api.post(
            "/v1/mikey/receive",
            &json!({"name": "csk", "message": message, "from": "sip:bob@example.org"})
        ))
        .0,
        422
    );
    let installed = receive(&api, "csk", &message).unwrap();
    assert_eq!(
        [&installed["user"], &installed["received"]["from"]],
        [ALICE, ALICE]
    );
    assert_eq!(
        (
            receive(&api, "csk", &message).unwrap(),
            refusal(receive(&api, "replay", &message)).0
        ),
        (installed, 409)
    );
    assert_eq!(
        refusal(receive(
            &api,
            "gmk",
            &seal(&alice, &NamedKey::generate("", Purpose::Gmk), &home)
        ))
        .0,
        403
    );
    let call = json!({"role": "controlling", "legs": {"bob": {"user": "sip:bob@example.org", "peer": {"media": at(9), "floor_key": "csk"}}}});
    assert_eq!(
        refusal(api.put("/v1/calls/c", &call)).1["field"],
        "legs.bob.peer.floor_key"
    );
    assert_eq!(
        refusal(api.post(
            "/v1/mikey/send",
            &json!({"key": "csk", "to": "sip:bob@example.org"})
        ))
        .0,
        403
    );

    process.await_checkpoint(&api);
    drop(home.server);
    let api = process.crash_and_restart();
    receive(&api, "csk", &later).unwrap();
    eventually("the outage shows", || {
        api.get("/v1/mikey/status").unwrap()[0]["errors"] != json!([])
    });
}

#[test]
fn a_partners_gmk_is_reissued_and_redirects_go_both_ways() {
    let [home, partner, stranger] = [
        "kms.example.org",
        "kms.partner.example",
        "kms.stranger.example",
    ]
    .map(|uri| LabDomain::start(uri).unwrap());
    home.trust(&partner).and(partner.trust(&home)).unwrap();
    let kmss = json!([home.enrol_gateway(GATEWAY).unwrap(), {"uri": "kms.partner.example", "role": "external", "speaks_for": ["*@partner.example"]}]);
    let gateway =
        LocalGateway::start(&settings(json!({"kms": kmss, "issuers": {"gmk": [GMS]}}))).unwrap();
    let api = &gateway.client;
    await_provisioning(api, 2).unwrap();
    let (gms, gmk) = (
        partner.enrol(GMS).unwrap(),
        NamedKey::generate("gmk", Purpose::Gmk),
    );
    let issue = |validity| {
        let mut parameters = KeyParameters::default();
        parameters.validity = validity;
        parameters.groups = vec![GROUP.into()];
        parameters.text = "Fire".into();
        gms.seal(&gmk.key, &parameters, GATEWAY, home.kms.domain())
            .unwrap()
    };
    let mut validity = Validity::default();
    validity.expires_at = Some(UnixMillis(4_000_000_000_000));
    let mut revoked = validity;
    revoked.revoked = true;
    let first = issue(validity);
    receive(api, "gmk", &first).unwrap();
    let mut twin = NamedKey::generate("", Purpose::Gmk);
    twin.key.id = gmk.key.id;
    assert!(
        refusal(receive(api, "twin", &seal(&gms, &twin, &home))).1["detail"]
            .as_str()
            .unwrap()
            .contains("GMK-ID")
    );

    let sent = api
        .post(
            "/v1/mikey/send",
            &json!({"key": "gmk", "to": [ALICE, "sip:bob@example.org"]}),
        )
        .unwrap();
    let opened = home.enrol(ALICE).unwrap().open(&sent).unwrap().unwrap();
    assert_eq!(
        (
            opened.key,
            opened.parameters.validity,
            &*opened.parameters.text,
            &*opened.sender
        ),
        (gmk.key.clone(), validity, "Fire", GATEWAY)
    );
    assert_eq!(
        receive(api, "gmk", &issue(revoked)).unwrap()["state"],
        "revoked"
    );
    assert_eq!(refusal(receive(api, "gmk", &first)).0, 409);
    assert_eq!(
        refusal(receive(
            api,
            "csk",
            &seal(
                &partner.enrol(ALICE).unwrap(),
                &NamedKey::generate("", Purpose::Csk),
                &home
            )
        ))
        .0,
        403
    );

    let foreign = seal(
        &stranger.enrol("sip:eve@stranger.example").unwrap(),
        &NamedKey::generate("", Purpose::Csk),
        &home,
    );
    let redirect = refusal(receive(api, "csk", &foreign)).1["redirect"].clone();
    assert!(redirect.as_str().unwrap().contains("kms.partner.example"));
    let checkpoint = json!({"creator": "sip:proxy@example.org", "position": "from_client", "initiator": ["kms.example.org"]});
    for passing in [
        json!({"message": foreign}),
        json!({"redirect": redirect, "checkpoint": {"position": "to_client"}}),
    ] {
        let verdict = api
            .post(
                "/v1/mikey/redirect",
                &merged(json!({"checkpoint": checkpoint}), passing),
            )
            .unwrap();
        assert!(
            verdict["redirect"]
                .as_str()
                .unwrap()
                .contains("sip:proxy@example.org")
        );
    }

    let redirect = gms
        .open(
            &api.post("/v1/mikey/send", &json!({"key": "gmk", "to": GMS}))
                .unwrap(),
        )
        .unwrap()
        .unwrap_err();
    let sent = api
        .post(
            "/v1/mikey/send",
            &json!({"key": "gmk", "to": GMS, "redirect": redirect}),
        )
        .unwrap();
    assert!(
        gms.open(&sent)
            .unwrap()
            .unwrap()
            .parameters
            .validity
            .revoked
    );
    eventually("the redirect is reported", || {
        home.kms.reports().unwrap().len() == 1
    });
}

#[test]
fn the_commands_and_a_gateway_provisioned_from_files_work_together() {
    let mut process = Process::new(&settings(
        json!({"kms": [{"uri": "kms.example.org", "role": "home", "files": ["kms/certificate.xml", "gateway.xml"]}]}),
    ));
    let folder = process.folder.path().to_owned();
    let shell = |line: &str| {
        let output = command(&line.split(' ').collect::<Vec<_>>())
            .current_dir(&folder)
            .output()
            .unwrap();
        assert!(
            output.status.success(),
            "{line}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    };
    let parse = |text: String| serde_json::from_str::<Value>(&text).unwrap();
    shell("kms init kms.example.org");
    for (user, file) in [(GATEWAY, "gateway.xml"), (ALICE, "alice.xml")] {
        let token = parse(shell(&format!("kms add-user {user}")))["token"]
            .as_str()
            .unwrap()
            .to_owned();
        fs::write(
            folder.join(file),
            shell(&format!("kms keyset --token {token}")),
        )
        .unwrap();
    }
    let [key, rand] = ["11", "22"].map(|octet| octet.repeat(16));
    let message = shell(&format!(
        "mikey seal --certificate kms/certificate.xml --keyset alice.xml --to {GATEWAY} --id 2a000001 --key {key} --rand {rand} --sdp"
    ));
    fs::write(folder.join("message"), &message).unwrap();
    let open = |flags| {
        parse(shell(&format!(
            "mikey open --certificate kms/certificate.xml --keyset gateway.xml --from {ALICE} {flags}"
        )))
    };
    let opened = open("--show-key message");
    assert_eq!(
        json!(["purpose", "id", "key", "rand", "revoked"].map(|field| &opened[field])),
        json!(["csk", "2a000001", key, rand, false])
    );
    assert!(open("message").get("key").is_none());
    assert_eq!(
        receive(&process.launch(), "csk", &message).unwrap()["id"],
        "2a000001"
    );
}

#[test]
fn generated_keys_are_stable_and_each_activation_of_a_bearer_has_a_fresh_mscck() {
    let gateway = LocalGateway::start("").unwrap();
    let api = &gateway.client;
    let generate = || {
        api.put("/v1/keys/gmk", &json!({"generate": true, "purpose": "gmk"}))
            .unwrap()
    };
    assert_eq!(generate(), generate());
    let activate = |tmgi| {
        let bearer = api
            .put(
                "/v1/bearers/b",
                &json!({"tmgi": tmgi, "control": "239.1.1.1:1", "subchannels": [], "mb2u": at(9)}),
            )
            .unwrap();
        api.get(&format!("/v1/keys/{}", bearer["mscck"].as_str().unwrap()))
            .unwrap()["id"]
            .clone()
    };
    let [first, same, moved] = ["000001", "000001", "000002"].map(activate);
    api.delete("/v1/bearers/b").unwrap();
    assert_eq!(refusal(api.get("/v1/keys/b.mscck")).0, 404);
    assert!(first == same && moved != first && activate("000002") != moved);
}

#[test]
fn xml_goes_from_hop_to_hop_and_all_tampering_looks_alike() {
    let gateway = LocalGateway::start("").unwrap();
    let api = &gateway.client;
    let [csk, spk] = [("csk", Purpose::Csk), ("spk", Purpose::Spk)]
        .map(|(name, purpose)| put_key(api, name, purpose));
    let [handset, server] = [&csk, &spk]
        .map(|key| SignallingKey::new(key.key.id.0, *key.key.tgk.expose(), ALICE).unwrap());
    let post = |operation: &str, fields| {
        api.post(
            &format!("/v1/xml/{operation}"),
            &merged(json!({"key": "csk", "user": ALICE}), fields),
        )
    };
    let plain =
        "<info><caller>sip:alice@example.org</caller><entry uri=\"sip:bob@example.org\"/></info>";
    let body = post(
        "encrypt",
        json!({"xml": plain, "select": {"elements": ["caller"], "attributes": ["uri"]}}),
    )
    .unwrap()["xml"]
        .as_str()
        .unwrap()
        .to_owned();
    assert!(
        !body.contains("alice")
            && !body.contains("bob")
            && post("decrypt", json!({"xml": body})).unwrap()["xml"] == plain
    );

    let bodies = |content: &str| json!([{"content_id": "a@example.org", "content": content}]);
    let signatures = post("sign", json!({"bodies": bodies(&body)})).unwrap()["signatures"].clone();
    handset
        .verify(
            signatures.as_str().unwrap(),
            &[("a@example.org", body.as_bytes())],
        )
        .unwrap();
    post(
        "verify",
        json!({"bodies": bodies(&body), "signatures": signatures}),
    )
    .unwrap();
    let next = post("reprotect", json!({"bodies": bodies(&body), "signatures": signatures, "to": {"key": "spk", "user": ALICE}})).unwrap();
    let forwarded = next["bodies"][0]["content"].as_str().unwrap();
    server
        .verify(
            next["signatures"].as_str().unwrap(),
            &[("a@example.org", forwarded.as_bytes())],
        )
        .unwrap();
    assert_eq!(server.decrypt(forwarded).unwrap(), plain);

    let refusals = [
        post("decrypt", json!({"xml": forwarded})),
        post(
            "decrypt",
            json!({"xml": body, "user": "sip:bob@example.org"}),
        ),
        post(
            "verify",
            json!({"bodies": bodies(plain), "signatures": signatures}),
        ),
    ]
    .map(refusal);
    assert!(
        refusals
            .iter()
            .all(|refused| *refused == refusals[0] && refused.0 == 403)
    );

    let gmk = put_key(api, "gmk", Purpose::Gmk);
    let seed = json!({"key": "csk", "user": ALICE, "xml": post("encrypt", json!({"material": "07".repeat(16)})).unwrap()["xml"]});
    api.put("/v1/keys/rgk", &json!({"id": "0b000002", "regroup": {"gmk": "gmk", "group": GROUP, "encrypted_seed": seed}})).unwrap();
    let seeds = || {
        api.post(
            "/v1/keys/rgk/seed",
            &json!({"members": [{"key": "spk", "user": ALICE}]}),
        )
    };
    assert_eq!(
        server
            .decrypt_material(seeds().unwrap()["seeds"][0].as_str().unwrap())
            .unwrap(),
        [7; 16]
    );
    for key in [&gmk, &csk] {
        api.put(
            &key.path(),
            &merged(key.document(), json!({"revoked": true})),
        )
        .unwrap();
    }
    assert_eq!(
        [
            refusal(seeds()).0,
            refusal(post("decrypt", json!({"xml": body}))).0
        ],
        [409, 409]
    );
}
