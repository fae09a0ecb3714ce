//! The participating role: two handsets, a controlling server upstream, and an MBMS bearer.

use serde_json::json;

use super::stage::{Actor, Stage};
use crate::{
    floor::{
        frame::{App, AppName},
        mcpt::{Field, MessageType::*, SequenceNumber},
    },
    keys::Purpose,
    lab::{ControlEnd, Error, Line, NamedKey, describe_floor},
};

/// The inner IPv4 and UDP headers of MB2-U.
const INNER_HEADERS_LEN: usize = 28;

pub(super) fn play(stage: &mut Stage) -> Result<(), Error> {
    stage.scene("A relayed group call: each hop has its own key, and voice stays end to end")?;
    let (gmk, spk) = (
        stage.key("fire-gmk", Purpose::Gmk)?,
        stage.key("spk", Purpose::Spk)?,
    );
    let (mscck, mkfc) = (
        stage.key("city-mscck", Purpose::Mscck)?,
        stage.key("fire-mkfc", Purpose::Mkfc)?,
    );
    let mut alice = Actor::of_release18("alice", stage.key("alice-csk", Purpose::Csk)?)?;
    let mut bob = Actor::new("bob", stage.key("bob-csk", Purpose::Csk)?)?;
    let (mut alices_server, mut bobs_server) = (
        Actor::of_release18("server", spk.clone())?,
        Actor::new("server", spk)?,
    );
    let bm_sc = Line::new()?;
    let bearer = json!({"tmgi": "00000100f110", "mscck": mscck.name, "control": "239.1.1.1:5000", "subchannels": ["239.1.1.2:5002"], "mb2u": bm_sc.address, "t16_ms": 60_000});
    stage.api.put("/v1/bearers/city", &bearer)?;
    let leg = |handset: &Actor, server: &Actor, listening| json!({"user": handset.user(), "listening": listening, "peer": handset.station.hop(), "upstream": server.station.hop()});
    let call = json!({
        "role": "participating",
        "group": "sip:fire@example.org",
        "media": {"mode": "verify", "keys": [gmk.name]},
        "mbms": {"bearer": "city", "floor_key": mkfc.name},
        "legs": {"alice": leg(&alice, &alices_server, false), "bob": leg(&bob, &bobs_server, true)},
    });
    let call = stage.api.put("/v1/calls/fire", &call)?;
    for (handset, server) in [
        (&mut alice, &mut alices_server),
        (&mut bob, &mut bobs_server),
    ] {
        handset
            .station
            .connect(&call["legs"][handset.name]["peer"])?;
        server
            .station
            .connect(&call["legs"][handset.name]["upstream"])?;
        let (media, floor) = (handset.station.media.gateway, handset.station.floor.gateway);
        stage.tell(
            "API",
            format_args!(
                "call fire: {} sends voice to {media} and floor control to {floor}",
                handset.name
            ),
        )?;
    }

    let request = stage.say(&mut alice, Request, &[Field::Priority(5)])?;
    stage.expect(&alices_server, Request)?;
    stage.say(
        &mut alices_server,
        Granted,
        &[Field::Duration(30), Field::Priority(5)],
    )?;
    stage.expect(&alice, Granted)?;
    let mut voice = alice.voice(&gmk);
    let spoken = stage.speak(&alice, &mut voice, "Engine 4 is on scene")?;
    stage.listen(&alices_server, &voice, &spoken)?;
    stage.report(&mut alice, &alices_server)?;

    stage.scene("Bad packets are refused, counted, and harm nothing")?;
    let mut forged = voice.clone().speak(b"Engine 4, stand down")?;
    forged[20] ^= 1;
    stage.refuse(
        &alice.station.media,
        &forged,
        "a forged voice packet",
        "auth_failed",
    )?;
    stage.refuse(
        &alice.station.floor,
        &request,
        "a replayed Floor Request",
        "replayed",
    )?;
    let spoken = stage.speak(&alice, &mut voice, "Two floors are burning")?;
    stage.listen(&alices_server, &voice, &spoken)?;

    stage
        .scene("Bob listens on the MBMS bearer, so his share goes there, once for all listeners")?;
    stage.say(
        &mut bobs_server,
        Taken,
        &[
            Field::GrantedParty(&alice.user()),
            Field::Sequence(SequenceNumber(1)),
        ],
    )?;
    read_bearer(stage, &bm_sc, &mscck)?;
    read_bearer(stage, &bm_sc, &mkfc)?;
    bobs_server.station.media.send(&spoken)?;
    stage.heard("bearer", receive_inner(&bm_sc)?.1, &voice, &spoken)?;
    stage.say(
        &mut bobs_server,
        Idle,
        &[Field::Sequence(SequenceNumber(2))],
    )?;
    read_bearer(stage, &bm_sc, &mkfc)?;
    stage.api.delete("/v1/calls/fire")?;
    stage.tell("API", "call fire is deleted")?;
    read_bearer(stage, &bm_sc, &mscck)
}

/// The multicast address inside an MB2-U datagram, and its payload.
fn receive_inner(bm_sc: &Line) -> Result<(String, Vec<u8>), Error> {
    let datagram = bm_sc.receive()?;
    let Some((&[.., a, b, c, d, _, _, high, low, _, _, _, _], payload)) =
        datagram.split_first_chunk::<INNER_HEADERS_LEN>()
    else {
        return Err(Error::Unexpected("an MB2-U datagram is too short".into()));
    };
    Ok((
        format!("{a}.{b}.{c}.{d}:{}", u16::from_be_bytes([high, low])),
        payload.to_vec(),
    ))
}

fn read_bearer(stage: &mut Stage, bm_sc: &Line, key: &NamedKey) -> Result<(), Error> {
    let ((address, packet), end) = (receive_inner(bm_sc)?, ControlEnd::new(&key.key));
    let plain = end.open(&packet)?;
    let message = match App::parse(&plain).map(|app| (app.name, app.subtype)) {
        Some((AppName::MBMS, 0)) => "Map Group To Bearer".into(),
        Some((AppName::MBMS, 1)) => "Unmap Group To Bearer".into(),
        _ => describe_floor(&plain),
    };
    stage.tell(
        "bearer",
        format_args!(
            "carries {message} to {address}  [{}, MKI {}]",
            key.name, end.mki
        ),
    )
}
