//! A talk group whose members ask for the floor, wait and talk at random.

use std::{net::IpAddr, time::Duration};

use serde_json::json;

use crate::{
    client::Client,
    floor::mcpt::MessageType::*,
    keys::Purpose,
    lab::{Error, Line, NamedKey, Station, Voice, floor_messages},
};

/// One voice packet's worth.
pub(super) const TICK: Duration = Duration::from_millis(20);
const BURST_TICKS: std::ops::Range<u32> = 60..150;
const PAUSE_TICKS: std::ops::Range<u32> = 100..500;

/// What is wrong with a handset, for the diagnosis to find.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fault {
    Sound,
    StaleKey,
    WrongPort,
    WeakSignal,
}

/// With the ticks that are left.
#[derive(Clone, Copy)]
enum Doing {
    Listening(u32),
    Waiting,
    Talking(u32),
}

struct Member {
    station: Station,
    /// Where its voice comes from, if not from the signalled port.
    stray: Option<Line>,
    voice: Voice,
    fault: Fault,
    doing: Doing,
}

pub(super) struct TalkGroup(Vec<Member>);

impl TalkGroup {
    pub(super) fn new(api: &Client, name: &str, members: &[(&str, Fault)]) -> Result<Self, Error> {
        let put_key = |name: String, purpose| {
            let key = NamedKey::generate(name, purpose);
            api.put(&key.path(), &key.document()).map(|_| key)
        };
        let gmk = put_key(format!("{name}-day-gmk"), Purpose::Gmk)?;
        let call = json!({"role": "controlling", "group": format!("sip:{name}@example.org"), "media": {"mode": "verify", "keys": [gmk.name]}});
        api.put(&format!("/v1/calls/{name}"), &call)?;
        let join = |(&(leg, fault), turn): (&(&str, Fault), u32)| {
            let user = format!("sip:{leg}@example.org");
            // Like real handsets, the members of a group have an address each.
            let ip = IpAddr::from([127, 0, 0, 11 + turn as u8]);
            let mut station =
                Station::on(ip, &put_key(format!("{name}-{leg}-csk"), Purpose::Csk)?)?;
            let document = json!({"user": user, "queueing": true, "peer": station.hop()});
            station
                .connect(&api.put(&format!("/v1/calls/{name}/legs/{leg}"), &document)?["peer"])?;
            let mut stray = (fault == Fault::WrongPort)
                .then(|| Line::on(ip))
                .transpose()?;
            stray
                .iter_mut()
                .for_each(|line| line.gateway = station.media.gateway);
            let stale =
                (fault == Fault::StaleKey).then(|| NamedKey::generate("stale", Purpose::Gmk));
            let voice = Voice::in_group(&stale.as_ref().unwrap_or(&gmk).key, &user);
            Ok(Member {
                station,
                stray,
                voice,
                fault,
                doing: Doing::Listening(turn * BURST_TICKS.start / 2),
            })
        };
        members
            .iter()
            .zip(0..)
            .map(join)
            .collect::<Result<_, _>>()
            .map(Self)
    }

    pub(super) fn tick(&mut self) -> Result<(), Error> {
        self.0.iter_mut().try_for_each(Member::tick)
    }
}

impl Member {
    fn tick(&mut self) -> Result<(), Error> {
        // Voice is left unread; the kernel discards what does not fit.
        for packet in self.station.floor.waiting()? {
            for message in floor_messages(&self.station.control.open(&packet)?) {
                self.doing = match (message.kind, self.doing) {
                    (Granted, Doing::Waiting) => Doing::Talking(rand::random_range(BURST_TICKS)),
                    (Deny, _) => Doing::Listening(PAUSE_TICKS.start),
                    (Revoke, _) => Doing::Talking(0),
                    (_, doing) => doing,
                };
            }
        }
        self.doing = match self.doing {
            Doing::Listening(0) => self.station.say(Request, &[]).map(|_| Doing::Waiting)?,
            Doing::Listening(left) => Doing::Listening(left - 1),
            Doing::Waiting => Doing::Waiting,
            Doing::Talking(0) => {
                self.station.say(Release, &[])?;
                Doing::Listening(rand::random_range(PAUSE_TICKS))
            }
            // The last tick is silent, or the release would overtake its voice.
            Doing::Talking(1) => Doing::Talking(0),
            Doing::Talking(left) => {
                let packet = self.voice.speak(&[0; 33])?;
                if self.fault != Fault::WeakSignal || rand::random_bool(0.9) {
                    self.stray
                        .as_ref()
                        .unwrap_or(&self.station.media)
                        .send(&packet)?;
                }
                Doing::Talking(left - 1)
            }
        };
        Ok(())
    }
}
