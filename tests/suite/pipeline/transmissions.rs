//! A controlling MCVideo call, from protected datagram to protected datagram.

use std::{net::SocketAddr, time::Duration};

use mcx_gateway::internal::{
    floor::{
        frame::Ssrc,
        mcpt,
        mcvideo::{self, Coding, MessageType, MessageType::*},
    },
    keys::{MkiForm, Purpose, Service},
    lab::{ControlEnd, Sent, Voice},
    media::{CommandError, Datagram, DropReason::*, FloorCommand, Output, PacketKind, Port},
    srtp::rtp::Layout,
};
use serde_json::{Value, json};

use crate::support::*;

fn video_address(end: &FarEnd) -> SocketAddr {
    at(end.media.port() + 4)
}

fn gateway_video(end: &FarEnd) -> SocketAddr {
    end.local.clone().unwrap().video.unwrap().get()
}

fn use_mcvideo_keys(end: &mut FarEnd) {
    let key = &end.key.key;
    let cs = key.cs_id(Service::Mcvideo, true);
    end.control = ControlEnd::deriving(key, cs, key.id.into(), MkiForm::Short);
}

/// Its `voices` are the members' streams, and serve for audio and for video.
fn video_group(patch: Value) -> TalkGroup {
    let mut group = TalkGroup::new(json!({}));
    let gmk = add_key(&mut group.rig, "video", Purpose::Gmk).key;
    let mut change = json!({"service": "mcvideo", "media": {"keys": ["video"]}});
    for (number, end) in group.members.iter_mut().enumerate() {
        use_mcvideo_keys(end);
        change["legs"][number.to_string()]["peer"]["video"] = json!(video_address(end));
        let cs = gmk.cs_id(Service::Mcvideo, true);
        let guk_id = gmk.guk_id(&member_uri(number));
        group.voices[number] = Voice::deriving(&gmk, cs, guk_id, Layout::GROUP);
    }
    group.update(merged(change, patch));
    group
}

fn seal(end: &mut FarEnd, kind: MessageType) -> Vec<u8> {
    let message = mcvideo::encode(kind, false, Ssrc(0), Coding::default(), &[]);
    end.control.seal(&message.unwrap()).unwrap().to_vec()
}

fn say(group: &mut TalkGroup, member: usize, kind: MessageType) -> Vec<Sent> {
    let packet = seal(&mut group.members[member], kind);
    group.members[member]
        .send_rtcp(&mut group.rig, &packet)
        .unwrap()
}

fn opened(end: &FarEnd, to: SocketAddr, sent: &[Sent]) -> Vec<u8> {
    let own = sent.iter().filter(|sent| sent.to == to);
    own.flat_map(|sent| end.control.open(&sent.bytes).unwrap())
        .collect()
}

fn reads(end: &FarEnd, sent: &[Sent]) -> Vec<MessageType> {
    let plain = opened(end, end.floor, sent);
    mcvideo::messages(&plain).map(|it| it.kind).collect()
}

fn film(group: &mut TalkGroup, member: usize) -> Outcome {
    let packet = group.voices[member].speak(b"a frame").unwrap();
    let end = &group.members[member];
    deliver(
        &mut group.rig,
        gateway_video(end),
        video_address(end),
        &packet,
    )
}

#[test]
fn both_streams_reach_only_the_member_that_has_asked() {
    let mut group = video_group(json!({}));
    assert_eq!(film(&mut group, 0), Err(NoFloor));
    assert_eq!(group.say(0, mcpt::MessageType::Request), Err(Unexpected));
    let sent = say(&mut group, 0, Request);
    assert_eq!(reads(&group.members[0], &sent), [Granted]);
    assert_eq!(reads(&group.members[1], &sent), [Notification]);
    assert_eq!(
        (film(&mut group, 0), group.talk(0)),
        (Ok(vec![]), Ok(vec![]))
    );

    let sent = say(&mut group, 1, ReceiveRequest);
    let sender = &group.members[0];
    let feedback = opened(sender, video_address(sender), &sent);
    assert_eq!(feedback[8..10], [0x81, 206]);
    assert_eq!(feedback[16..], group.voices[0].ssrc.0.to_be_bytes());
    assert_eq!(
        only(film(&mut group, 0)).to,
        video_address(&group.members[1])
    );
    assert_eq!(group.talk(0), Ok(vec![1]));

    let local = group.members[0].local.clone().unwrap();
    let floor = json!(group.rig.pipeline.floor_status("fire").unwrap());
    let expected = json!([{
        "leg": "0", "audio_ssrc": local.audio_ssrc, "video_ssrc": local.video_ssrc,
        "automatic": false, "revoked": false, "receiver_count": 1, "receivers": ["1"],
    }]);
    assert_eq!(floor["transmissions"], expected);
    assert_eq!(group.talkers(), ["0"]);
}

#[test]
fn reports_pass_between_a_sender_and_its_receivers_only() {
    let mut group = video_group(json!({}));
    say(&mut group, 0, Request);
    say(&mut group, 1, ReceiveRequest);
    for (from, expected) in [(0, vec![5014]), (1, vec![5004]), (2, vec![])] {
        let end = &mut group.members[from];
        let to = *end.local.clone().unwrap().video.unwrap();
        let sent = end.report(&mut group.rig, video_address(end), to).unwrap();
        assert_eq!(
            sent.iter().map(|it| it.to.port()).collect::<Vec<_>>(),
            expected
        );
    }
}

#[test]
fn video_that_an_end_request_has_overtaken_is_still_forwarded() {
    let mut group = video_group(json!({"urgency": "emergency"}));
    say(&mut group, 0, Request);
    let arrived = group.rig.now.wall;
    group.rig.advance(Duration::from_millis(1));
    say(&mut group, 0, EndRequest);
    let datagram = Datagram {
        port: Port(gateway_video(&group.members[0]).port()),
        source: video_address(&group.members[0]),
        arrived,
        bytes: &group.voices[0].speak(b"the last frame").unwrap(),
    };
    let rig = &mut group.rig;
    assert!(rig.pipeline.receive(&datagram, rig.now, &mut rig.out));
    assert_eq!(rig.out.sent.len(), 2);
    assert_eq!(film(&mut group, 0), Err(NoFloor));
}

#[test]
fn the_disputed_codings_follow_the_settings() {
    let settings = json!({"video_ssrc_id": 24, "result_coding": "first_octet"});
    let mut group = video_group(json!({"transmission": settings}));
    say(&mut group, 0, Request);
    let sent = say(&mut group, 1, ReceiveRequest);
    let response = opened(&group.members[1], group.members[1].floor, &sent);
    assert_eq!(response[12..16], [15, 2, 1, 0]);
    assert_eq!(response[response.len() - 8..][..2], [24, 6]);

    for (patch, field) in [
        (
            json!({"transmission": {"video_ssrc_id": 25}}),
            "video_ssrc_id",
        ),
        (json!({"transmission": {"c9": 9}}), "transmission.c9"),
        (json!({"floor_control": false}), "transmission"),
    ] {
        let error = group.try_update(patch).unwrap_err().to_string();
        assert!(error.contains(field), "{error}");
    }
}

#[test]
fn a_sender_whose_key_is_revoked_loses_its_transmission() {
    let mut group = video_group(json!({}));
    say(&mut group, 0, Request);
    let revoked = merged(group.members[0].key.document(), json!({"revoked": true}));
    group.rig.put_key("csk0", &revoked).unwrap();
    assert_eq!(
        reads(&group.members[1], &group.rig.out.sent),
        [EndNotify, Idle]
    );
    assert_eq!(film(&mut group, 0), Err(KeyInactive));

    let rig = &mut group.rig;
    let mut grant = |leg: &str| {
        let command = FloorCommand::Grant(leg.into());
        rig.pipeline
            .execute("fire", &command, rig.now, &mut rig.out)
    };
    assert!(matches!(grant("0"), Err(CommandError::CutOff(_))));
    grant("1").unwrap();
    assert_eq!(group.talkers(), ["1"]);
}

#[test]
fn a_relay_ends_the_transmission_of_a_handset_that_is_cut_off() {
    let mut relay = Relay::new();
    relay.update(json!({"service": "mcvideo"}));
    use_mcvideo_keys(&mut relay.server);
    let revoked = merged(relay.handset.key.document(), json!({"revoked": true}));
    relay.rig.put_key("csk", &revoked).unwrap();
    assert_eq!(reads(&relay.server, &relay.rig.out.sent), [EndRequest]);
}

/// Counts what is sent, and allocates nothing.
struct Tally(usize);

impl Output for Tally {
    fn send(&mut self, _: Port, _: SocketAddr, _: PacketKind, _: &[&[u8]]) {
        self.0 += 1;
    }

    fn event(&mut self, _: mcx_gateway::internal::media::Event) {}
}

#[test]
fn a_transmission_allocates_nothing_on_the_packet_path() {
    let mut group = video_group(json!({}));
    let mut packets = Vec::new();
    for (member, kind) in [
        (0, Request),
        (2, Request),
        (1, ReceiveRequest),
        (0, EndRequest),
    ] {
        let end = &mut group.members[member];
        packets.push((
            end.local.clone().unwrap().floor.get(),
            end.floor,
            seal(end, kind),
        ));
        let frame = group.voices[0].speak(b"a frame").unwrap().to_vec();
        packets.push((gateway_video(&group.members[0]), at(5004), frame));
    }
    let rig = &mut group.rig;
    let mut tally = Tally(0);
    let allocations = allocation_counter::measure(|| {
        for (to, source, bytes) in &packets {
            let datagram = Datagram {
                port: Port(to.port()),
                source: *source,
                arrived: rig.now.wall,
                bytes,
            };
            rig.pipeline.receive(&datagram, rig.now, &mut tally);
        }
    });
    assert_eq!((allocations.count_total, tally.0), (0, 13));
}
