//! Calls on a virtual clock.

use std::net::SocketAddr;

pub(crate) use mcx_gateway::internal::lab::EMPTY_REPORT;
use mcx_gateway::internal::{
    control::{
        Error, Settings,
        spec::{Address, CallSpec, Local},
    },
    floor::mcpt::{Field, MessageType},
    keys::Purpose,
    lab::{ControlEnd, NamedKey, Rig, Sent, Voice, floor_message, floor_messages},
    media::DropReason,
};
use serde_json::{Value, json};

use super::merge;

pub(crate) const ALICE: &str = "sip:alice@example.org";
pub(crate) const GROUP: &str = "sip:fire@example.org";

/// What went out, or the one reason under which the packet was counted.
pub(crate) type Outcome = Result<Vec<Sent>, DropReason>;

pub(crate) fn at(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

pub(crate) fn add_key(rig: &mut Rig, name: &str, purpose: Purpose) -> NamedKey {
    let key = NamedKey::generate(name, purpose);
    rig.add_key(&key).unwrap();
    key
}

pub(crate) fn deliver(rig: &mut Rig, to: SocketAddr, source: SocketAddr, packet: &[u8]) -> Outcome {
    let drops = |rig: &Rig| DropReason::ALL.map(|reason| rig.stats.dropped(reason).get());
    let before = drops(rig);
    rig.out.sent.clear();
    let sent = rig.receive(to, source, packet);
    let after = drops(rig);
    assert!(
        after.iter().sum::<u64>() - before.iter().sum::<u64>() <= 1,
        "counted more than once"
    );
    (0..after.len())
        .find(|&reason| after[reason] > before[reason])
        .map_or(Ok(sent), |reason| Err(DropReason::ALL[reason]))
}

#[track_caller]
pub(crate) fn only(outcome: Outcome) -> Sent {
    let [sent] = outcome.unwrap().try_into().unwrap();
    sent
}

/// The far end of a hop: media on `port`, floor control two above.
#[derive(Clone)]
pub(crate) struct FarEnd {
    pub media: SocketAddr,
    pub floor: SocketAddr,
    pub control: ControlEnd,
    pub key: NamedKey,
    pub local: Option<Box<Local>>,
}

impl FarEnd {
    pub(crate) fn new(port: u16, key: &NamedKey) -> Self {
        Self {
            media: at(port),
            floor: at(port + 2),
            control: ControlEnd::new(&key.key),
            key: key.clone(),
            local: None,
        }
    }

    pub(crate) fn hop(&self) -> Value {
        json!({"media": self.media, "floor": self.floor, "floor_key": self.key.name})
    }

    pub(crate) fn send_media(&self, rig: &mut Rig, packet: &[u8]) -> Outcome {
        deliver(
            rig,
            self.local.clone().unwrap().media.get(),
            self.media,
            packet,
        )
    }

    pub(crate) fn send_rtcp(&self, rig: &mut Rig, packet: &[u8]) -> Outcome {
        deliver(
            rig,
            self.local.clone().unwrap().floor.get(),
            self.floor,
            packet,
        )
    }

    pub(crate) fn seal(&mut self, kind: MessageType, fields: &[Field]) -> Vec<u8> {
        self.control
            .seal(&floor_message(kind, fields))
            .unwrap()
            .to_vec()
    }

    pub(crate) fn say(&mut self, rig: &mut Rig, kind: MessageType, fields: &[Field]) -> Outcome {
        let packet = self.seal(kind, fields);
        self.send_rtcp(rig, &packet)
    }

    /// Sends a protected report from `source` to the gateway's port `to`.
    pub(crate) fn report(&mut self, rig: &mut Rig, source: SocketAddr, to: Address) -> Outcome {
        let packet = self.control.seal(&EMPTY_REPORT).unwrap();
        deliver(rig, to.get(), source, &packet)
    }

    /// The floor messages among `sent` that are for this end. They must open under its key.
    pub(crate) fn reads(&self, sent: &[Sent]) -> Vec<MessageType> {
        let opened = sent
            .iter()
            .filter(|sent| sent.to == self.floor)
            .map(|sent| self.control.open(&sent.bytes).unwrap());
        opened
            .flat_map(|plain| {
                floor_messages(&plain)
                    .map(|message| message.kind)
                    .collect::<Vec<_>>()
            })
            .collect()
    }
}

/// A participating call named `fire`, in verify mode, with the one leg `alice`.
pub(crate) struct Relay {
    pub rig: Rig,
    pub gmk: NamedKey,
    pub handset: FarEnd,
    pub server: FarEnd,
    pub voice: Voice,
    pub document: Value,
}

impl Relay {
    pub(crate) fn new() -> Self {
        Self::with(Settings::default())
    }

    pub(crate) fn with(settings: Settings) -> Self {
        let mut rig = Rig::new(settings);
        let [gmk, csk, spk] = [
            ("gmk", Purpose::Gmk),
            ("csk", Purpose::Csk),
            ("spk", Purpose::Spk),
        ]
        .map(|(name, purpose)| add_key(&mut rig, name, purpose));
        let (handset, server) = (FarEnd::new(5000, &csk), FarEnd::new(6000, &spk));
        let document = json!({
            "role": "participating", "group": GROUP, "media": {"mode": "verify", "keys": ["gmk"]},
            "legs": {"alice": {"user": ALICE, "peer": handset.hop(), "upstream": server.hop()}},
        });
        let mut relay = Self {
            rig,
            voice: Voice::in_group(&gmk.key, ALICE),
            gmk,
            handset,
            server,
            document,
        };
        relay.update(json!({}));
        relay
    }

    /// A private call in which alice is the initiator, and the ROC is not carried.
    pub(crate) fn private() -> (Self, NamedKey) {
        let mut relay = Self::new();
        let pck = add_key(&mut relay.rig, "pck", Purpose::Pck);
        relay.update(json!({"group": null, "media": {"keys": ["pck"]}, "legs": {"alice": {"initiator": true}}}));
        relay.voice = Voice::in_private(&pck.key, true);
        (relay, pck)
    }

    pub(crate) fn try_update(&mut self, patch: Value) -> Result<CallSpec, Error> {
        let mut document = self.document.clone();
        merge(&mut document, patch);
        let call = self.rig.put_call("fire", &document)?;
        self.document = document;
        let leg = &call.legs["alice"];
        (self.handset.local, self.server.local) = (
            leg.peer.local.clone(),
            leg.upstream.as_ref().unwrap().local.clone(),
        );
        Ok(call)
    }

    #[track_caller]
    pub(crate) fn update(&mut self, patch: Value) -> CallSpec {
        self.try_update(patch).unwrap()
    }

    #[track_caller]
    pub(crate) fn update_peer(&mut self, patch: Value) {
        self.update(json!({"legs": {"alice": {"peer": patch}}}));
    }

    pub(crate) fn uplink(&mut self, packet: &[u8]) -> Outcome {
        self.handset.send_media(&mut self.rig, packet)
    }

    pub(crate) fn downlink(&mut self, packet: &[u8]) -> Outcome {
        self.server.send_media(&mut self.rig, packet)
    }

    pub(crate) fn next_packet(&mut self) -> Vec<u8> {
        self.voice.speak(b"some voice").unwrap().to_vec()
    }

    /// Alice's next voice packet reaches the server unchanged, or is refused.
    pub(crate) fn talk(&mut self) -> Result<(), DropReason> {
        let packet = self.next_packet();
        let sent = only(Ok(self.uplink(&packet)?));
        assert_eq!((sent.to, sent.bytes), (self.server.media, packet));
        Ok(())
    }

    /// A Floor Request reaches the server, or is refused.
    pub(crate) fn request(&mut self) -> Result<(), DropReason> {
        let sent = self.handset.say(&mut self.rig, MessageType::Request, &[])?;
        assert_eq!(self.server.reads(&sent), [MessageType::Request]);
        Ok(())
    }

    /// What a message from the server turns into.
    pub(crate) fn notify(&mut self) -> Outcome {
        self.server.say(&mut self.rig, MessageType::Release, &[])
    }
}
