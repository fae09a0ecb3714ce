//! A controlling call of three handsets, on a virtual clock.

use mcx_gateway::internal::{
    control::Error,
    floor::mcpt::MessageType,
    keys::Purpose,
    lab::{Rig, Voice},
    media::{DropReason, HopStatus, PacketKind},
};
use serde_json::{Value, json};

use super::{FarEnd, GROUP, Outcome, add_key, merged};

/// The call `fire` in verify mode. Its legs are `0`, `1` and `2`, with the keys `csk0` and so on.
pub(crate) struct TalkGroup {
    pub rig: Rig,
    pub members: [FarEnd; 3],
    pub voices: [Voice; 3],
    pub document: Value,
}

pub(crate) fn member_uri(member: usize) -> String {
    format!("sip:{member}@example.org")
}

impl TalkGroup {
    pub(crate) fn new(patch: Value) -> Self {
        let mut rig = Rig::default();
        let gmk = add_key(&mut rig, "gmk", Purpose::Gmk);
        let members = [0, 1, 2].map(|member| {
            let key = add_key(&mut rig, &format!("csk{member}"), Purpose::Csk);
            FarEnd::new(5000 + 10 * member, &key)
        });
        let leg = |member: usize| json!({"user": member_uri(member), "queueing": true, "peer": members[member].hop()});
        let document = json!({
            "role": "controlling", "group": GROUP, "media": {"mode": "verify", "keys": ["gmk"]},
            "legs": {"0": leg(0), "1": leg(1), "2": leg(2)},
        });
        let mut group = Self {
            rig,
            voices: [0, 1, 2].map(|member| Voice::in_group(&gmk.key, &member_uri(member))),
            members,
            document,
        };
        group.update(patch);
        group
    }

    pub(crate) fn try_update(&mut self, patch: Value) -> Result<(), Error> {
        let document = merged(self.document.clone(), patch);
        for (name, leg) in self.rig.put_call("fire", &document)?.legs {
            self.members[name.parse::<usize>().unwrap()].local = leg.peer.local;
        }
        self.document = document;
        Ok(())
    }

    #[track_caller]
    pub(crate) fn update(&mut self, patch: Value) {
        self.try_update(patch).unwrap();
    }

    #[track_caller]
    pub(crate) fn update_peer(&mut self, member: usize, patch: Value) {
        self.update(json!({"legs": {member.to_string(): {"peer": patch}}}));
    }

    pub(crate) fn say(&mut self, member: usize, kind: MessageType) -> Outcome {
        self.members[member].say(&mut self.rig, kind, &[])
    }

    /// The members at whose media address the next voice packet of `member` arrives.
    pub(crate) fn talk(&mut self, member: usize) -> Result<Vec<usize>, DropReason> {
        let packet = self.voices[member].speak(b"some voice").unwrap();
        let sent = self.members[member].send_media(&mut self.rig, &packet)?;
        let hears = |&listener: &usize| {
            let address = self.members[listener].media;
            sent.iter()
                .any(|sent| sent.stream == PacketKind::Media && sent.to == address)
        };
        Ok((0..self.members.len()).filter(hears).collect())
    }

    pub(crate) fn status(&self, member: usize) -> HopStatus {
        let status = self.rig.pipeline.leg_status("fire", &member.to_string());
        status.unwrap().peer
    }

    pub(crate) fn talkers(&self) -> Vec<String> {
        let floor = self.rig.pipeline.floor_status("fire").unwrap();
        floor.talkers.iter().map(|it| it.leg.to_string()).collect()
    }
}
