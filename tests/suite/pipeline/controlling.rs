//! The gateway as floor control server.

use std::time::Duration;

use mcx_gateway::internal::{
    floor::mcpt::MessageType::*,
    keys::Purpose,
    lab::{NamedKey, Rig, Voice, floor_messages},
    media::{DropReason::*, PacketKind},
};
use serde_json::{Value, json};

use crate::support::*;

struct Group {
    rig: Rig,
    gmk: NamedKey,
    members: Vec<FarEnd>,
    voices: Vec<Voice>,
    document: Value,
}

fn user(member: usize) -> String {
    format!("sip:{member}@example.org")
}

impl Group {
    /// One member for each purpose, with a key of its own.
    fn new(purposes: &[Purpose]) -> Self {
        let mut rig = Rig::default();
        let gmk = add_key(&mut rig, "gmk", Purpose::Gmk);
        let members: Vec<_> = (0..)
            .zip(purposes)
            .map(|(number, &purpose)| {
                FarEnd::new(
                    5000 + 10 * number,
                    &add_key(&mut rig, &format!("key{number}"), purpose),
                )
            })
            .collect();
        let legs: serde_json::Map<_, _> = members
            .iter()
            .enumerate()
            .map(|(number, end)| {
                (
                    number.to_string(),
                    json!({"user": user(number), "peer": end.hop()}),
                )
            })
            .collect();
        let document = json!({"role": "controlling", "group": GROUP, "media": {"mode": "verify", "keys": ["gmk"]}, "legs": legs});
        let voices = (0..members.len())
            .map(|number| Voice::in_group(&gmk.key, &user(number)))
            .collect();
        let mut group = Self {
            rig,
            gmk,
            members,
            voices,
            document,
        };
        group.update(json!({}));
        group
    }

    fn update(&mut self, patch: Value) {
        merge(&mut self.document, patch);
        for (name, leg) in self.rig.put_call("call", &self.document).unwrap().legs {
            self.members[name.parse::<usize>().unwrap()].local = leg.peer.local;
        }
    }

    fn request(&mut self, member: usize) -> Vec<mcx_gateway::internal::lab::Sent> {
        self.members[member]
            .say(&mut self.rig, Request, &[])
            .unwrap()
    }

    /// Who gets the member's next voice packet by unicast.
    fn talk(
        &mut self,
        member: usize,
    ) -> Result<Vec<usize>, mcx_gateway::internal::media::DropReason> {
        let packet = self.voices[member].speak(b"voice").unwrap();
        let sent = self.members[member].send_media(&mut self.rig, &packet)?;
        let copies = sent
            .iter()
            .filter(|sent| sent.stream == PacketKind::Media)
            .inspect(|sent| assert_eq!(sent.bytes, &packet[..]));
        Ok(copies
            .map(|sent| {
                self.members
                    .iter()
                    .position(|end| end.media == sent.to)
                    .unwrap()
            })
            .collect())
    }
}

#[test]
fn the_grant_leaves_first_and_each_hop_has_its_own_key() {
    let mut group = Group::new(&[Purpose::Csk, Purpose::Spk, Purpose::Csk]);
    let sent = group.request(2);
    assert_eq!(sent[0].to, group.members[2].floor);
    assert_eq!(
        group
            .members
            .iter()
            .map(|end| end.reads(&sent))
            .collect::<Vec<_>>(),
        [[Taken], [Taken], [Granted]]
    );
}

#[test]
fn only_the_holder_is_heard_and_only_under_its_own_guk_id() {
    let mut group = Group::new(&[Purpose::Csk; 3]);
    assert_eq!(group.talk(0), Err(NoFloor));
    group.request(1);
    assert_eq!(
        (group.talk(1), group.talk(2)),
        (Ok(vec![0, 2]), Err(NoFloor))
    );
    group.voices[1] = Voice::in_group(&group.gmk.key, &user(0));
    assert_eq!(group.talk(1), Err(WrongTalker));
}

#[test]
fn a_partner_server_speaks_for_any_of_its_users() {
    let mut group = Group::new(&[Purpose::Spk, Purpose::Csk]);
    group.request(0);
    group.voices[0] = Voice::in_group(&group.gmk.key, "sip:remote@partner.example");
    assert_eq!(group.talk(0), Ok(vec![1]));
}

#[test]
fn listeners_on_the_bearer_get_one_copy() {
    let mut group = Group::new(&[Purpose::Csk; 4]);
    add_key(&mut group.rig, "mscck", Purpose::Mscck);
    add_key(&mut group.rig, "musik", Purpose::Musik);
    group.rig.put_bearer("city", &json!({"tmgi": "000001", "mscck": "mscck", "control": "239.1.1.1:5000", "subchannels": ["239.1.1.2:5002"], "mb2u": at(7000)})).unwrap();
    group.update(json!({"mbms": {"bearer": "city", "floor_key": "musik"}, "legs": {"1": {"listening": true}, "2": {"listening": true}}}));
    let streams: Vec<_> = group.request(0).iter().map(|sent| sent.stream).collect();
    assert_eq!(
        streams,
        [
            PacketKind::Rtcp,
            PacketKind::MbmsControl,
            PacketKind::MbmsFloor,
            PacketKind::Rtcp
        ]
    );
    assert_eq!(group.talk(0), Ok(vec![3]));
}

#[test]
fn members_join_and_leave_in_mid_burst() {
    let mut group = Group::new(&[Purpose::Csk; 3]);
    let late = group.document["legs"]["2"].clone();
    group.update(json!({"legs": {"2": null}}));
    group.request(0);
    group.update(json!({"legs": {"2": late}}));
    assert_eq!(group.members[2].reads(&group.rig.out.sent), [Taken]);
    assert_eq!(group.talk(0), Ok(vec![1, 2]));
    group.update(json!({"legs": {"0": null}}));
    assert_eq!(group.members[1].reads(&group.rig.out.sent), [Idle]);
}

#[test]
fn a_first_to_answer_call_loses_no_packet_of_the_winner() {
    for floor_control in [false, true] {
        let mut group = Group::new(&[Purpose::Csk; 3]);
        let [loser, winner] =
            ["loser", "winner"].map(|name| add_key(&mut group.rig, name, Purpose::Pck));
        let answering = group.document["legs"]["2"].clone();
        group.update(json!({"group": null, "floor_control": floor_control, "media": {"keys": ["loser"]}, "legs": {"0": {"initiator": true}, "2": null}}));
        let caller = group.members[0].local.clone();
        group.voices = vec![
            Voice::in_private(&loser.key, true),
            Voice::in_private(&loser.key, false),
            Voice::in_private(&winner.key, false),
        ];
        group.update(json!({"media": {"keys": ["loser", "winner"]}, "legs": {"2": answering}}));
        if floor_control {
            group.request(2);
        }
        assert_eq!(group.talk(2), Ok(vec![0, 1]));
        group.update(json!({"media": {"keys": ["winner"]}, "legs": {"1": null}}));
        assert_eq!(
            (group.talk(2), group.members[0].local.clone()),
            (Ok(vec![0]), caller)
        );
        group.voices[0] = Voice::in_private(&winner.key, true);
        assert_eq!(
            group.talk(0),
            if floor_control {
                Err(NoFloor)
            } else {
                Ok(vec![2])
            }
        );
    }
}

#[test]
fn one_participant_cannot_flood_a_group() {
    let mut group = Group::new(&[Purpose::Csk; 2]);
    group.request(0);
    assert_eq!(
        (0..2500)
            .filter(|_| group.talk(0) == Err(RateLimited))
            .count(),
        500
    );
    let refused = (0..1000)
        .filter(|_| group.members[1].say(&mut group.rig, Request, &[]) == Err(RateLimited))
        .count();
    assert_eq!(refused, 200);
    group.rig.advance(Duration::from_millis(20));
    assert_eq!(group.talk(0), Ok(vec![1]));
}

#[test]
fn timers_are_set_for_each_call() {
    let mut group = Group::new(&[Purpose::Csk; 2]);
    group.update(json!({"floor": {"t1_ms": 700}}));
    group.request(0);
    group.talk(0).unwrap();
    assert!(group.rig.advance(Duration::from_millis(690)).is_empty());
    let sent = group.rig.advance(Duration::from_millis(20));
    assert_eq!(group.members[1].reads(&sent), [Idle]);
}

#[test]
fn listeners_learn_an_older_clients_ssrc_before_its_voice() {
    let mut group = Group::new(&[Purpose::Csk; 2]);
    group.request(0);
    let mut talk = || {
        let packet = group.voices[0].speak(b"voice").unwrap();
        group.members[0].send_media(&mut group.rig, &packet)
    };
    let [taken, voice] = talk().unwrap().try_into().unwrap();
    assert_eq!([voice.stream, only(talk()).stream], [PacketKind::Media; 2]);
    let plain = group.members[1].control.open(&taken.bytes).unwrap();
    let named = floor_messages(&plain).next().unwrap().audio_ssrc();
    assert_eq!(named.unwrap().0, group.voices[0].ssrc.0);
}

#[test]
fn voice_just_behind_a_floor_release_draws_no_revoke() {
    let mut group = Group::new(&[Purpose::Csk; 2]);
    group.update(json!({"floor": {"c7": 1}}));
    group.request(0);
    group.members[0].say(&mut group.rig, Release, &[]).unwrap();
    group.rig.advance(Duration::from_millis(150));
    assert_eq!(group.talk(0), Err(NoFloor));
    assert!(group.rig.advance(Duration::from_secs(5)).is_empty());
    let sent = group.request(1);
    assert_eq!(group.members[0].reads(&sent), [Taken]);
}
