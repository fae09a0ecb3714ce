//! Keys the 3GPP way, with none typed in; and a regroup on top of them.

use serde_json::{Value, json};

use super::stage::{Actor, Stage};
use crate::{
    floor::mcpt::MessageType::*,
    keys::{Key, KeyId, Purpose, Secret},
    lab::{Error, LabDomain, LabUser, NamedKey, Voice, await_provisioning},
    mikey::KeyParameters,
    signalling::SignallingKey,
};

const GATEWAY: &str = "sip:mcptt@example.org";
const REGROUP: &str = "sip:flood-response@example.org";
const REGROUP_ID: KeyId = KeyId(0x0b00_0002);

/// Two KMSs that have each other's certificate.
pub(super) struct Domains {
    home: LabDomain,
    partner: LabDomain,
}

impl Domains {
    pub(super) fn start() -> Result<Self, Error> {
        let (home, partner) = (
            LabDomain::start("kms.example.org")?,
            LabDomain::start("kms.partner.example")?,
        );
        home.trust(&partner).and(partner.trust(&home))?;
        Ok(Self { home, partner })
    }

    /// The gateway's `[mikey]` table.
    pub(super) fn settings(&self) -> Result<String, Error> {
        let partner = json!({"uri": "kms.partner.example", "role": "external", "speaks_for": ["sip:medic@example.org"]});
        let settings = json!({"mikey": {"identity": GATEWAY, "kms": [self.home.enrol_gateway(GATEWAY)?, partner]}});
        toml::to_string(&settings).map_err(unexpected)
    }
}

fn unexpected(cause: impl std::fmt::Display) -> Error {
    Error::Unexpected(cause.to_string())
}

pub(super) fn play(stage: &mut Stage, domains: &Domains) -> Result<(), Error> {
    stage.scene("Keys arrive in MIKEY-SAKKE messages; the SIP server only passes them on")?;
    await_provisioning(stage.api, 2)?;
    stage.tell(
        "gateway",
        format_args!(
            "has its key set and the partner's certificate from the lab KMS at {}",
            domains.home.server.url()
        ),
    )?;
    let (mut officer, officer_keys) = upload_csk(stage, "officer", &domains.home, domains)?;
    let (mut medic, medic_keys) = upload_csk(stage, "medic", &domains.partner, domains)?;
    stage.api.put(
        "/v1/keys/police-gmk",
        &json!({"generate": true, "purpose": "gmk"}),
    )?;
    let bearer = stage.api.put("/v1/bearers/county", &json!({"tmgi": "000002", "control": "239.1.2.1:5000", "subchannels": [], "mb2u": "127.0.0.1:9"}))?;
    let gmk = distribute(stage, &officer, &officer_keys, &json!("police-gmk"))?;
    distribute(stage, &officer, &officer_keys, &bearer["mscck"])?;
    let medics_gmk = distribute(stage, &medic, &medic_keys, &json!("police-gmk"))?;

    let call = json!({"role": "controlling", "group": "sip:police@example.org", "media": {"mode": "verify", "keys": ["police-gmk"]}});
    stage.api.put("/v1/calls/police", &call)?;
    join(stage, "police", &mut officer).and(join(stage, "police", &mut medic))?;
    stage.say(&mut officer, Request, &[])?;
    stage.expect(&officer, Granted)?;
    let spoken = stage.speak(
        &officer,
        &mut Voice::in_group(&gmk, &officer.user()),
        "Medic to the north gate",
    )?;
    stage.listen(
        &medic,
        &Voice::in_group(&medics_gmk, &officer.user()),
        &spoken,
    )?;
    stage.api.delete("/v1/calls/police")?;
    regroup(stage, &gmk, officer, medic)
}

fn upload_csk(
    stage: &mut Stage,
    name: &'static str,
    own: &LabDomain,
    domains: &Domains,
) -> Result<(Actor, LabUser), Error> {
    let actor = Actor::new(
        name,
        NamedKey::generate(format!("{name}-csk"), Purpose::Csk),
    )?;
    let user = own.enrol(&actor.user())?;
    let message = user.seal(
        &actor.key.key,
        &KeyParameters::default(),
        GATEWAY,
        domains.home.kms.domain(),
    )?;
    let key = stage.api.post(
        "/v1/mikey/receive",
        &json!({"name": actor.key.name, "message": message, "from": user.uri}),
    )?;
    stage.tell(
        name,
        format_args!(
            "is a user of {}, and uploads the CSK {}, which is bound to {}",
            own.kms.domain().kms_uri,
            key["id"],
            key["user"]
        ),
    )?;
    Ok((actor, user))
}

fn distribute(stage: &mut Stage, actor: &Actor, user: &LabUser, key: &Value) -> Result<Key, Error> {
    let mut sent = stage
        .api
        .post("/v1/mikey/send", &json!({"key": key, "to": user.uri}))?;
    if let Err(redirect) = user.open(&sent)? {
        stage.tell(
            actor.name,
            format_args!(
                "has no keys from {}, and answers with a KMS redirect",
                sent["receiver_kms"]
            ),
        )?;
        sent = stage.api.post(
            "/v1/mikey/send",
            &json!({"key": key, "to": user.uri, "redirect": redirect}),
        )?;
    }
    let key = user
        .open(&sent)?
        .map_err(|_| unexpected("redirected twice"))?
        .key;
    stage.tell(
        actor.name,
        format_args!(
            "opens the {} {} that the gateway made, sent under {}",
            key.purpose, key.id, sent["receiver_kms"]
        ),
    )?;
    Ok(key)
}

fn join(stage: &mut Stage, call: &str, actor: &mut Actor) -> Result<(), Error> {
    let leg = stage.api.put(
        &format!("/v1/calls/{call}/legs/{}", actor.name),
        &json!({"user": actor.user(), "peer": actor.station.hop()}),
    )?;
    actor.station.connect(&leg["peer"])
}

fn regroup(
    stage: &mut Stage,
    gmk: &Key,
    mut initiator: Actor,
    mut late: Actor,
) -> Result<(), Error> {
    stage.scene("A regroup: its key comes from the GMK and a seed that travels under the CSKs")?;
    let signalling = |actor: &Actor| {
        SignallingKey::new(
            actor.key.key.id.0,
            *actor.key.key.tgk.expose(),
            &actor.user(),
        )
        .map_err(unexpected)
    };
    let derive = |seed| Key {
        id: REGROUP_ID,
        tgk: gmk.regroup_key(&Secret::new(seed), REGROUP),
        ..gmk.clone()
    };
    let seed = rand::random();
    let encrypted = json!({"key": initiator.key.name, "xml": signalling(&initiator)?.encrypt_material(seed).map_err(unexpected)?});
    stage.api.put("/v1/keys/flood-rgk", &json!({"id": REGROUP_ID.to_string(), "regroup": {"gmk": "police-gmk", "group": REGROUP, "encrypted_seed": encrypted}}))?;
    stage.tell(
        initiator.name,
        "creates the regroup, with a seed under its own CSK",
    )?;
    stage.api.put("/v1/calls/flood", &json!({"role": "controlling", "group": REGROUP, "floor_control": false, "media": {"mode": "verify", "keys": ["flood-rgk"]}}))?;
    join(stage, "flood", &mut initiator).and(join(stage, "flood", &mut late))?;

    let guess = Voice::in_group(
        &Key {
            id: REGROUP_ID,
            ..gmk.clone()
        },
        &late.user(),
    )
    .speak(b"Can you hear me")?;
    stage.refuse(
        &late.station.media,
        &guess,
        "a late entrant who has only the GMK",
        "wrong_talker",
    )?;
    let reply = stage.api.post(
        "/v1/keys/flood-rgk/seed",
        &json!({"members": [{"key": late.key.name}]}),
    )?;
    let its_seed = signalling(&late)?
        .decrypt_material(reply["seeds"][0].as_str().unwrap_or_default())
        .map_err(unexpected)?;
    stage.tell(
        late.name,
        "gets the seed under its own CSK, and derives the regroup's key",
    )?;
    let spoken = stage.speak(
        &late,
        &mut Voice::in_group(&derive(its_seed), &late.user()),
        "Joining the flood response",
    )?;
    stage.listen(
        &initiator,
        &Voice::in_group(&derive(seed), &late.user()),
        &spoken,
    )?;
    stage
        .api
        .delete("/v1/calls/flood")
        .and(stage.api.delete("/v1/keys/flood-rgk"))?;
    stage.tell("API", "the regroup ends, and its seed and key are wiped")
}
