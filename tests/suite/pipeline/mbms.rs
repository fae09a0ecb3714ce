//! Calls on an MBMS bearer.

use std::time::Duration;

use mcx_gateway::internal::{
    floor::{
        frame::App,
        mcpt::{Field, MessageType, SequenceNumber},
    },
    keys::Purpose,
    lab::{ControlEnd, NamedKey, Rig, Sent, Voice, floor_messages},
    mbms::mb2u::InnerPacket,
    media::PacketKind::{self, *},
};
use serde_json::json;

use super::bridging::{self, BOB, grant, opens, ssrc_of, update};
use crate::support::*;

const MAP: u8 = 0;
const UNMAP: u8 = 1;
const PAGING: u8 = 2;

/// Alice and two more legs, on a bearer with one subchannel. The server has an end for each.
struct OnBearer {
    relay: Relay,
    servers: Vec<FarEnd>,
    mscck: NamedKey,
    mkfc: NamedKey,
}

impl OnBearer {
    fn new(listening: [bool; 3]) -> Self {
        let mut relay = Relay::new();
        let [mscck, mkfc] = add_bearer(&mut relay.rig);
        let leg = |port, listening| json!({"listening": listening, "peer": FarEnd::new(port, &relay.handset.key).hop(), "upstream": relay.server.hop()});
        let legs = json!({"alice": {"listening": listening[0]}, "bob": leg(5010, listening[1]), "carol": leg(5020, listening[2])});
        let call =
            relay.update(json!({"mbms": {"bearer": "city", "floor_key": "mkfc"}, "legs": legs}));
        let server = |leg: &mcx_gateway::internal::control::spec::LegSpec| FarEnd {
            local: leg.upstream.as_ref().unwrap().local.clone(),
            ..FarEnd::new(6000, &relay.server.key)
        };
        Self {
            servers: call.legs.values().map(server).collect(),
            relay,
            mscck,
            mkfc,
        }
    }

    /// The server sends each leg its copy.
    fn announce(&mut self, kind: MessageType, sequence: u16) -> Vec<Sent> {
        let fields = [
            Field::GrantedParty(ALICE),
            Field::Sequence(SequenceNumber(sequence)),
            Field::Duration(1),
            Field::Priority(1),
        ];
        self.servers
            .iter_mut()
            .flat_map(|server| server.say(&mut self.relay.rig, kind, &fields).unwrap())
            .collect()
    }

    /// Where a message for three listeners goes.
    fn carries(&mut self, kind: MessageType, sequence: u16) -> Vec<PacketKind> {
        let mut streams = streams(&self.announce(kind, sequence));
        streams.retain(|&stream| stream != MbmsControl);
        streams
    }

    fn voice(&mut self) -> Vec<Sent> {
        let packet = self.relay.next_packet();
        self.servers
            .iter()
            .flat_map(|server| server.send_media(&mut self.relay.rig, &packet).unwrap())
            .collect()
    }

    /// The subtypes of the subchannel control messages, which must open under the MSCCK.
    fn signals(&self, sent: &[Sent]) -> Vec<u8> {
        let signals = sent.iter().filter(|sent| sent.stream == MbmsControl);
        signals
            .map(|sent| {
                App::parse(&ControlEnd::new(&self.mscck.key).open(inner(sent)).unwrap())
                    .unwrap()
                    .subtype
            })
            .collect()
    }
}

/// Makes the bearer `city`, and returns its MSCCK and an MKFC.
fn add_bearer(rig: &mut Rig) -> [NamedKey; 2] {
    let keys = [("mscck", Purpose::Mscck), ("mkfc", Purpose::Mkfc)]
        .map(|(name, purpose)| add_key(rig, name, purpose));
    let bearer = json!({"tmgi": "00000100f110", "mscck": "mscck", "control": "239.1.1.1:5000", "subchannels": ["239.1.1.2:5002"], "mb2u": at(7000)});
    rig.put_bearer("city", &bearer).unwrap();
    keys
}

fn inner(sent: &Sent) -> &[u8] {
    assert_eq!(sent.to, at(7000));
    InnerPacket::parse(&sent.bytes).unwrap().1
}

fn streams(sent: &[Sent]) -> Vec<PacketKind> {
    sent.iter().map(|sent| sent.stream).collect()
}

#[test]
fn taken_idle_and_voice_go_once_and_the_rest_stays_unicast() {
    let mut call = OnBearer::new([true, true, false]);
    let sent = call.announce(MessageType::Taken, 1);
    assert_eq!(
        (streams(&sent), call.signals(&sent)),
        (vec![MbmsControl, MbmsFloor, Rtcp], vec![MAP])
    );
    ControlEnd::new(&call.mkfc.key)
        .open(inner(&sent[1]))
        .unwrap();
    let sent = call.voice();
    assert_eq!(
        (streams(&sent), inner(&sent[0]), sent[1].to),
        (vec![MbmsMedia, Media], &sent[1].bytes[..], at(5020))
    );
    assert_eq!(streams(&call.announce(MessageType::Granted, 0)), [Rtcp; 3]);
    assert_eq!(
        streams(&call.announce(MessageType::Idle, 2)),
        [MbmsFloor, Rtcp]
    );
}

#[test]
fn the_bearer_never_goes_back_in_sequence_even_across_the_wrap() {
    use MessageType::{Idle, Taken};
    let mut call = OnBearer::new([true; 3]);
    assert_eq!(call.carries(Taken, 65_533), [MbmsFloor]);
    assert_eq!(call.carries(Taken, 1), [MbmsFloor]);
    call.relay.rig.advance(Duration::from_secs(1));
    for (kind, sequence) in [(Idle, 0), (Taken, 65_535), (Taken, 65_533), (Taken, 1)] {
        assert_eq!(call.carries(kind, sequence), []);
    }
    assert_eq!(call.carries(Idle, 2), [MbmsFloor]);
}

#[test]
fn listeners_miss_nothing_when_the_server_restarts_its_numbering() {
    use MessageType::{Idle, Taken};
    for reached in [5, 5000] {
        let mut call = OnBearer::new([true; 3]);
        call.carries(Taken, 1);
        call.relay.rig.advance(Duration::from_secs(10));
        assert_eq!(call.carries(Idle, reached), [MbmsFloor]);
        assert_eq!(call.carries(Taken, 1), [Rtcp; 3]);
        call.relay.rig.advance(Duration::from_secs(3));
        assert_eq!(call.carries(Idle, 2), [MbmsFloor]);
        assert_eq!(call.carries(Taken, 3), [MbmsFloor]);
    }
}

#[test]
fn the_bearer_carries_release_13_only_while_such_a_client_listens() {
    for listening in [true, false] {
        let (mut rig, _, ends) = bridging::call(json!({"media_key": "theirs"}));
        let [_, mkfc] = add_bearer(&mut rig);
        let mbms = json!({"bearer": "city", "floor_key": "mkfc"});
        let legs = json!({"a": {"listening": listening}});
        update(
            &mut rig,
            json!({"mbms": mbms, "floor": {"compat": "release13"}, "legs": legs}),
        );
        grant(&mut rig, "b");
        let carried = rig.out.sent.iter().filter(|sent| sent.stream == MbmsFloor);
        let carried = only(Ok(carried.cloned().collect()));
        let plain = ControlEnd::new(&mkfc.key).open(inner(&carried)).unwrap();
        let taken = floor_messages(&plain).next().unwrap();
        assert_eq!(taken.location().is_none(), listening);
        assert_eq!(ends[0].reads(&rig.out.sent).is_empty(), listening);
    }
}

#[test]
fn a_leg_moves_between_unicast_and_bearer_in_mid_burst() {
    let mut call = OnBearer::new([false; 3]);
    assert_eq!(
        streams(&call.voice()),
        [MbmsControl, MbmsMedia, Media, Media, Media]
    );
    for (listening, copies) in [(true, 3), (false, 4)] {
        call.relay
            .update(json!({"legs": {"alice": {"listening": listening}}}));
        let sent = call.voice();
        assert_eq!(
            (sent.len(), sent.iter().any(|sent| sent.to == at(5000))),
            (copies, !listening)
        );
    }
}

#[test]
fn the_map_repeats_until_silence_ends_the_conversation() {
    let mut call = OnBearer::new([true; 3]);
    call.voice();
    let sent = call.relay.rig.advance(Duration::from_secs(29));
    assert_eq!(call.signals(&sent), [MAP; 58]);
    let sent = call.relay.rig.advance(Duration::from_secs(60));
    assert!(call.signals(&sent).ends_with(&[MAP, UNMAP, UNMAP, UNMAP]));
    assert_eq!(call.relay.rig.state.resource_counts().subchannels_free, 1);
}

#[test]
fn with_no_free_subchannel_the_call_stays_on_unicast() {
    let mut call = OnBearer::new([true; 3]);
    let rig = &mut call.relay.rig;
    let leg = |port| json!({"peer": {"media": at(port), "clear": true}});
    let rival = json!({"role": "controlling", "group": "sip:ems@example.org", "floor_control": false, "mbms": {"bearer": "city", "floor_key": "mkfc"}, "legs": {"a": leg(8000), "b": leg(8002)}});
    let port = rig.put_call("rival", &rival).unwrap().legs["a"]
        .peer
        .local
        .clone()
        .unwrap()
        .media
        .get();
    assert_eq!(
        streams(&deliver(rig, port, at(8000), &[0x80; 30]).unwrap()),
        [MbmsControl, MbmsMedia, Media]
    );

    let sent = call.voice();
    assert_eq!(
        (streams(&sent), call.signals(&sent)),
        (vec![MbmsControl, Media, Media, Media], vec![PAGING])
    );
    call.relay
        .rig
        .change(|state| state.delete_call("rival"))
        .unwrap();
    assert_eq!(streams(&call.voice())[..2], [MbmsControl, MbmsMedia]);
}

#[test]
fn a_new_mscck_reaches_the_calls_on_its_bearer() {
    let mut call = OnBearer::new([true; 3]);
    call.voice();
    call.mscck = add_key(&mut call.relay.rig, "mscck", Purpose::Mscck);
    let sent = call.relay.rig.advance(Duration::from_millis(500));
    assert_eq!(call.signals(&sent), [MAP]);
}

#[test]
fn the_bearers_floor_taken_names_the_ssrc_that_a_bridged_talker_has_there() {
    let (mut rig, [ours, theirs], ends) = bridging::call(json!({"media_key": "theirs"}));
    let [_, mkfc] = add_bearer(&mut rig);
    let mut bob = Voice::in_group(&theirs.key, BOB);
    let legs = json!({"a": {"listening": true}, "b": {"audio_ssrc": bob.ssrc.0}});
    update(
        &mut rig,
        json!({"mbms": {"bearer": "city", "floor_key": "mkfc"}, "legs": legs}),
    );
    let carried = |sent: &[Sent], stream| {
        assert!(
            !sent
                .iter()
                .any(|sent| [ends[0].media, ends[0].floor].contains(&sent.to))
        );
        let of_stream = sent.iter().filter(|sent| sent.stream == stream);
        inner(&only(Ok(of_stream.cloned().collect()))).to_vec()
    };
    grant(&mut rig, "b");
    let taken = carried(&rig.out.sent, MbmsFloor);
    let taken = ControlEnd::new(&mkfc.key).open(&taken).unwrap();
    let named = floor_messages(&taken).next().unwrap().audio_ssrc();
    let sent = ends[1].send_media(&mut rig, &bob.speak(b"voice").unwrap());
    let voice = carried(&sent.unwrap(), MbmsMedia);
    assert!(opens(&ours, BOB, &voice) && ssrc_of(&voice).0 != bob.ssrc.0);
    assert_eq!(named, Some(ssrc_of(&voice)));
}
