//! A controlling call with a partner server, which has members of its own.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use mcx_gateway::internal::{
    control::Error,
    floor::mcpt::{Field, List, MessageType, MessageType::*, TrackInfo},
    keys::Purpose,
    lab::{Rig, Voice, floor_messages},
    media::DropReason,
    store::{Store, Write},
};
use serde_json::{Value, json};

use crate::support::*;

const EVE: &str = "sip:eve@partner.example";

/// The call `fire` in verify mode, with the legs `alice` and `partner`.
struct Merged {
    rig: Rig,
    rows: Arc<Mutex<Vec<Write>>>,
    alice: FarEnd,
    partner: FarEnd,
    eve: Voice,
    document: Value,
}

impl Merged {
    fn new(patch: Value) -> Self {
        let mut rig = Rig::default();
        let rows = Arc::<Mutex<Vec<Write>>>::default();
        let stored = rows.clone();
        rig.on_commit = Box::new(move |writes, _| stored.lock().unwrap().extend(writes));
        let gmk = add_key(&mut rig, "gmk", Purpose::Gmk);
        let alice = FarEnd::new(5000, &add_key(&mut rig, "csk", Purpose::Csk));
        let partner = FarEnd::new(6000, &add_key(&mut rig, "spk", Purpose::Spk));
        let document = json!({
            "role": "controlling", "group": GROUP, "media": {"mode": "verify", "keys": ["gmk"]},
            "legs": {"alice": {"user": ALICE, "peer": alice.hop()}, "partner": {"priority": 9, "peer": partner.hop()}},
        });
        let eve = Voice::in_group(&gmk.key, EVE);
        let mut call = Self {
            rig,
            rows,
            alice,
            partner,
            eve,
            document,
        };
        call.update(patch).unwrap();
        call
    }

    fn update(&mut self, patch: Value) -> Result<(), Error> {
        let document = merged(self.document.clone(), patch);
        let call = self.rig.put_call("fire", &document)?;
        self.alice.local = call.legs["alice"].peer.local.clone();
        self.partner.local = call.legs["partner"].peer.local.clone();
        self.document = document;
        Ok(())
    }

    /// A member's message. Returns the partner's answers, each with the reference that it is for.
    fn say(
        &mut self,
        kind: MessageType,
        reference: u32,
    ) -> Result<Vec<(MessageType, Option<u32>)>, DropReason> {
        let references = [reference];
        let track = TrackInfo {
            queueing: true,
            participant_type: "unit",
            references: List::new(&references),
        };
        let fields = [Field::TrackInfo(track), Field::User(EVE)];
        let sent = self.partner.say(&mut self.rig, kind, &fields)?;
        let answers = sent.iter().filter(|sent| sent.to == self.partner.floor);
        let answers = answers.map(|sent| {
            let plain = self.partner.control.open(&sent.bytes).unwrap();
            let message = floor_messages(&plain).next().unwrap();
            let track = message.track_info();
            (
                message.kind,
                track.and_then(|it| it.references.iter().last()),
            )
        });
        Ok(answers.collect())
    }

    /// The ports at which a member's next voice packet arrives.
    fn talk(&mut self) -> Vec<u16> {
        let packet = self.eve.speak(b"some voice").unwrap();
        let sent = self.partner.send_media(&mut self.rig, &packet).unwrap();
        let copies = sent.iter().filter(|sent| sent.bytes == packet[..]);
        copies.map(|sent| sent.to.port()).collect()
    }

    fn floor(&self) -> Value {
        json!(self.rig.pipeline.floor_status("fire").unwrap())
    }

    fn restart(&mut self) {
        self.rig.advance(Duration::from_millis(10));
        let folder = tempfile::tempdir().unwrap();
        let now = self.rig.now;
        let open =
            || Store::open(folder.path(), &folder.path().join("key"), now.unix_millis()).unwrap();
        let rows = std::mem::take(&mut *self.rows.lock().unwrap());
        open().0.commit(rows, now.unix_millis()).unwrap();
        let (_, contents, gap) = open();
        self.rig = Rig::default();
        self.rig.now.wall = now.wall;
        self.rig
            .change(|state| state.restore(contents, gap, false))
            .unwrap();
    }
}

#[test]
fn members_have_their_own_places_in_the_status_and_after_a_restart() {
    let mut call = Merged::new(json!({}));
    assert_eq!(call.say(Request, 1), Ok(vec![(Granted, Some(1))]));
    assert_eq!(call.say(Request, 2), Ok(vec![(QueuePositionInfo, Some(2))]));
    assert_eq!(
        call.floor()["talkers"],
        json!([{"leg": "partner", "member": [1], "user": EVE, "priority": 0, "urgency": "normal"}])
    );
    assert_eq!(call.talk(), [5000, 6000]);

    call.restart();
    assert_eq!(call.floor()["queue"][0]["member"], json!([2]));
    assert_eq!(call.talk(), [5000, 6000]);
    call.partner.control.next_index += 1000;
    assert_eq!(call.say(Release, 1), Ok(vec![(Granted, Some(2))]));
    call.update(json!({"legs": {"partner": {"partner": {"return_voice": false}}}}))
        .unwrap();
    call.rig.advance(Duration::from_secs(1));
    assert_eq!(call.talk(), [5000]);
}

#[test]
fn a_partners_message_rate_grows_with_its_members() {
    let accepted = |members: u32| {
        let mut call = Merged::new(json!({}));
        let messages = 0..10_000;
        messages
            .take_while(|count| call.say(Release, count % members).is_ok())
            .count()
    };
    let alone = accepted(1);
    assert!(alone < 1000 && accepted(4) > 3 * alone, "{alone}");
}

#[test]
fn a_temporary_group_starts_with_the_reported_talker_even_after_a_restart() {
    let talker = json!({"member": [17], "user": EVE, "priority": 200});
    let mut call = Merged::new(json!({
        "floor": {"temporary_group": true, "initialising": true},
        "legs": {"partner": {"partner": {"queue_limit": 3, "talker": talker}}},
    }));
    assert_eq!(call.say(Request, 2), Ok(vec![(QueuePositionInfo, Some(2))]));
    let before = call.rig.state.call("fire").unwrap();
    call.restart();
    assert_eq!(call.rig.state.call("fire").unwrap(), before);
    assert_eq!(call.floor()["state"], "initialising");

    call.update(json!({"floor": {"initialising": false}}))
        .unwrap();
    let floor = call.floor();
    assert_eq!(
        floor["talkers"],
        json!([{"leg": "partner", "member": [17], "user": EVE, "priority": 9, "urgency": "normal"}])
    );
    assert_eq!(floor["queue"][0]["member"], json!([2]));
}

#[test]
fn a_temporary_group_grants_nothing_in_an_answer() {
    let offer = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
        m=audio 7000 RTP/AVP 96\r\na=rtpmap:96 AMR-WB/16000\r\n\
        m=application 7002 udp MCPTT\r\na=fmtp:MCPTT mc_implicit_request;mc_granted\r\n";
    for temporary_group in [false, true] {
        let leg = json!({"implicit_request": true, "granted_in_answer": true, "peer": {"sdp": offer, "clear": true}});
        let document = json!({
            "role": "controlling", "group": GROUP,
            "floor": {"temporary_group": temporary_group}, "legs": {"alice": leg},
        });
        let reply = json!(Rig::default().put_call("fire", &document).unwrap());
        let answer = reply["legs"]["alice"]["peer"]["local"]["sdp"]
            .as_str()
            .unwrap();
        assert!(answer.contains("mc_implicit_request"));
        assert_eq!(answer.contains("mc_granted"), !temporary_group);
    }
}

#[test]
fn a_fault_in_a_partners_settings_is_named() {
    let mut call = Merged::new(json!({}));
    let partner = |settings| json!({"legs": {"partner": {"partner": settings}}});
    let long_type = json!({"member": [1], "participant_type": "x".repeat(33)});
    for (patch, cause) in [
        (json!({"legs": {"alice": {"partner": {}}}}), "under an SPK"),
        (
            json!({"floor": {"initialising": true}}),
            "needs temporary_group",
        ),
        (partner(json!({"queue_limit": 0})), "partner.queue_limit"),
        (
            partner(json!({"talker": {"member": []}})),
            "1 to 8 references",
        ),
        (partner(json!({"talker": long_type})), "at most 32 octets"),
    ] {
        let refusal = call.update(patch).unwrap_err().to_string();
        assert!(refusal.contains(cause), "{refusal}");
    }
}
