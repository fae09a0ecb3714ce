//! Keeps account of what each member is sent, and holds the server to what a client needs of it.

use std::time::Instant;

use super::super::harness::*;
use super::SEATS;

const LATE_VOICE: Duration = Duration::from_millis(200);

#[derive(Default)]
struct Record {
    is_release13: bool,
    sequence: Option<SequenceNumber>,
    released: Option<Instant>,
    /// What the latest Floor Taken for this member's burst has named.
    announced_ssrc: Option<Ssrc>,
    /// The SSRCs that its voice has had in this burst.
    voice_ssrcs: Vec<Ssrc>,
}

impl Record {
    fn has_just_released(&self, now: Instant) -> bool {
        self.released.is_some_and(|at| now <= at + LATE_VOICE)
    }
}

#[derive(Default)]
pub(super) struct Audience {
    members: [Option<Record>; SEATS],
    late_packets: usize,
    release13_messages: usize,
}

impl Audience {
    pub(super) fn joined(&mut self, id: MemberId, member: &Member) {
        self.members[id.0 as usize] = Some(Record {
            is_release13: member.compat == Some(Compat::Release13),
            ..Record::default()
        });
    }

    pub(super) fn left(&mut self, id: MemberId) {
        self.members[id.0 as usize] = None;
    }

    pub(super) fn heard(&mut self, id: MemberId, message: &Message<'_>, now: Instant) {
        if let Some(record) = &mut self.members[id.0 as usize]
            && message.kind == MessageType::Release
        {
            record.released = Some(now);
        }
    }

    pub(super) fn voice(&mut self, id: MemberId, ssrc: Ssrc, forwarded: bool, now: Instant) {
        let Some(record) = &mut self.members[id.0 as usize] else {
            return;
        };
        if !forwarded {
            self.late_packets += usize::from(record.has_just_released(now));
        } else if !record.voice_ssrcs.contains(&ssrc) {
            assert_eq!(record.announced_ssrc, Some(ssrc), "unannounced voice");
            record.voice_ssrcs.push(ssrc);
        }
    }

    /// Takes in the output of one call into the server.
    pub(super) fn judge(&mut self, log: &Log, server: &Server, now: Instant) {
        for (to, announced, packet) in &log.messages {
            let message = decode(packet);
            for &id in to {
                self.check_message(id, &message);
            }
            if *announced && message.kind == MessageType::Taken {
                let talker = message.granted_party().unwrap().as_bytes()[0] - b'A';
                if let Some(record) = &mut self.members[usize::from(talker)] {
                    record.announced_ssrc = message.audio_ssrc();
                }
            }
        }
        for event in &log.events {
            match *event {
                Event::Granted { member, .. } => {
                    self.record(member).voice_ssrcs.clear();
                    self.check_all_are_told(member, log);
                }
                Event::Revoked {
                    member,
                    cause: RevokeCause::NoPermission,
                } if !server.is_talker(member) && log.events.len() == 1 => {
                    let is_late = self.record(member).has_just_released(now);
                    assert!(!is_late, "late voice drew a Floor Revoke");
                }
                _ => {}
            }
        }
    }

    pub(super) fn finish(&self) {
        assert!(
            self.late_packets > 0 && self.release13_messages > 0,
            "the run proved too little"
        );
    }

    fn check_message(&mut self, to: MemberId, message: &Message<'_>) {
        let record = self.record(to);
        if let Some(sequence) = message.sequence()
            && let Some(last) = record.sequence.replace(sequence)
        {
            let is_repeat = message.ack_required && sequence == last;
            assert!(sequence.is_after(last) || is_repeat, "back in sequence");
        }
        if !record.is_release13 {
            return;
        }
        self.release13_messages += 1;
        assert!(message.kind.code() <= MessageType::Ack.code());
        assert!(message.fields().all(|field| field.id() <= 14));
        if let Some(cause) = message.reject_cause() {
            assert!(!cause.phrase.is_empty() && message.indicator().is_none());
        }
    }

    /// Everyone learns of a new talker, a member that is being revoked too.
    fn check_all_are_told(&self, talker: MemberId, log: &Log) {
        for (id, record) in (0..).map(MemberId).zip(&self.members) {
            let is_told = log.messages.iter().any(|(to, _, packet)| {
                to.contains(&id) && decode(packet).kind == MessageType::Taken
            });
            assert!(
                is_told || id == talker || record.is_none(),
                "{id:?} was not told"
            );
        }
    }

    fn record(&mut self, id: MemberId) -> &mut Record {
        self.members[id.0 as usize].as_mut().unwrap()
    }
}
