//! The controlling role: the gateway arbitrates the floor and fans voice out.

use std::time::Instant;

use serde_json::{Map, json};

use super::stage::{Actor, Stage};
use crate::{
    floor::mcpt::{Field, FloorIndicator, MessageType::*},
    keys::Purpose,
    lab::{Error, NamedKey, Station},
};

const CROWD: usize = 200;

pub(super) fn play(stage: &mut Stage) -> Result<(), Error> {
    stage.scene("The gateway as floor control server: two members contend for the floor")?;
    let gmk = stage.key("rail-gmk", Purpose::Gmk)?;
    let mut driver = Actor::of_release18("driver", stage.key("driver-csk", Purpose::Csk)?)?;
    let mut guard = Actor::new("guard", stage.key("guard-csk", Purpose::Csk)?)?;
    let mut signaller = Actor::new("signaller", stage.key("signaller-csk", Purpose::Csk)?)?;
    // The guard must keep the floor while the crowd joins, however slow the disk is.
    let floor = json!({"t1_ms": 600_000, "t2_ms": 600_000});
    let call = json!({"role": "controlling", "group": "sip:rail@example.org", "media": {"mode": "verify", "keys": [gmk.name]}, "floor": floor});
    stage.api.put("/v1/calls/rail", &call)?;
    for member in [&mut driver, &mut guard, &mut signaller] {
        let leg = json!({"user": member.user(), "queueing": true, "peer": member.station.hop()});
        member.station.connect(
            &stage
                .api
                .put(&format!("/v1/calls/rail/legs/{}", member.name), &leg)?["peer"],
        )?;
    }
    let [mut drivers_voice, mut guards_voice, mut signallers_voice] =
        [&driver, &guard, &signaller].map(|member| member.voice(&gmk));

    stage.say(&mut driver, Request, &[])?;
    stage.expect(&driver, Granted)?;
    stage.expect(&guard, Taken)?;
    stage.say(&mut guard, Request, &[])?;
    stage.expect(&guard, QueuePositionInfo)?;
    let spoken = stage.speak(&driver, &mut drivers_voice, "Approaching platform 2")?;
    stage.listen(&guard, &drivers_voice, &spoken)?;
    stage.listen(&signaller, &drivers_voice, &spoken)?;
    show_floor(stage)?;

    stage.scene("An emergency request pre-empts the talker and passes the queue")?;
    stage.say(
        &mut signaller,
        Request,
        &[Field::Indicator(FloorIndicator::EMERGENCY)],
    )?;
    stage.expect(&driver, Revoke)?;
    stage.say(&mut driver, Release, &[])?;
    stage.expect(&signaller, Granted)?;
    let spoken = stage.speak(&signaller, &mut signallers_voice, "All trains stop")?;
    stage.listen(&driver, &signallers_voice, &spoken)?;
    stage.refuse(
        &driver.station.media,
        &drivers_voice.speak(b"Say again")?,
        "the driver's voice",
        "no_floor",
    )?;
    stage.say(&mut signaller, Release, &[])?;
    stage.expect(&guard, Granted)?;
    show_floor(stage)?;

    stage.scene("A large group: each member has its own CSK")?;
    let crowd = join_crowd(stage)?;
    let (packet, start) = (guards_voice.speak(b"Doors are closed")?, Instant::now());
    guard.station.media.send(&packet)?;
    for member in &crowd {
        guards_voice.hear(&mut member.media.receive()?)?;
    }
    stage.tell(
        "crowd",
        format_args!(
            "all {CROWD} have opened the guard's voice {:.1?} after it was sent",
            start.elapsed()
        ),
    )?;
    stage.say(&mut guard, Release, &[])?;
    crowd
        .iter()
        .try_for_each(|member| member.expect(Idle).map(drop))?;
    stage.tell(
        "crowd",
        format_args!("all {CROWD} read Floor Idle, each under its own key"),
    )?;
    // Floor Idle repeats on T7, and a later scene's handsets may be given these members' ports.
    stage.api.delete("/v1/calls/rail")?;
    stage.tell("API", "call rail is deleted")
}

fn show_floor(stage: &mut Stage) -> Result<(), Error> {
    let floor = stage.api.get("/v1/calls/rail/floor")?;
    let legs = |list: &str| {
        floor[list]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|entry| entry["leg"].as_str())
            .collect::<Vec<_>>()
    };
    stage.tell(
        "API",
        format_args!(
            "talking: {:?}, waiting: {:?}",
            legs("talkers"),
            legs("queue")
        ),
    )
}

fn join_crowd(stage: &mut Stage) -> Result<Vec<Station>, Error> {
    let (mut crowd, mut legs) = (Vec::new(), Map::new());
    for number in 1..=CROWD {
        let key = NamedKey::generate(format!("staff-{number}-csk"), Purpose::Csk);
        stage.api.put(&key.path(), &key.document())?;
        let station = Station::new(&key)?;
        legs.insert(
            format!("staff-{number}"),
            json!({"user": format!("sip:staff-{number}@example.org"), "peer": station.hop()}),
        );
        crowd.push(station);
    }
    let mut call = stage.api.get("/v1/calls/rail")?;
    call["legs"]
        .as_object_mut()
        .into_iter()
        .for_each(|present| present.append(&mut legs));
    stage.api.put("/v1/calls/rail", &call)?;
    crowd
        .iter()
        .try_for_each(|member| member.expect(Taken).map(drop))?;
    stage.tell(
        "crowd",
        format_args!("{CROWD} members join in mid-burst, and each reads Floor Taken"),
    )?;
    Ok(crowd)
}
