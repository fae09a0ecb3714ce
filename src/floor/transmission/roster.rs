//! Who is in the call, and what each member receives.

use std::sync::Arc;

use arrayvec::ArrayString;

use super::{MAX_TRANSMISSIONS, Repeat, Slot, Ssrcs};
use crate::floor::server::{MemberId, Urgency, timer::Timer};

/// IDs index a table, so they must be below this.
const MAX_MEMBERS: u32 = 1 << 16;

/// What signalling negotiated for one participant (TS 24.581 clause 14).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Member {
    /// The MCVideo ID.
    pub user: Option<Arc<str>>,
    /// `mc_priority`: the highest priority it may use.
    pub priority: Option<u8>,
    /// `mc_queueing`.
    pub queueing: bool,
    pub receive_only: bool,
    /// It takes neither audio nor video.
    pub send_only: bool,
    /// Its identity is withheld from the others.
    pub privacy: bool,
    /// It may transmit in a broadcast call.
    pub originator: bool,
    /// The emergency and imminent peril flags in its requests count.
    pub may_raise_urgency: bool,
    /// `mc_implicit_request`: joining is a request to transmit.
    pub implicit_request: bool,
    /// It has no control channel, and so receives every transmission unasked.
    pub passive: bool,
    /// Its address for control messages is not known yet, as between an offer and its answer.
    pub unreachable: bool,
    /// What it is granted, unless another transmission has them. 0 means none.
    pub ssrcs: Ssrcs,
}

/// One entry of a member's active list.
#[derive(Clone, Copy, Debug)]
pub(super) enum Reception {
    None,
    /// T6 runs until the grant is acknowledged.
    Active(Repeat),
    /// The server has ended it, and repeats that on T6 until the member answers.
    Ending(Repeat),
}

/// A member, and what the server has learnt about it.
#[derive(Debug)]
pub(super) struct Participant {
    pub member: Member,
    /// The urgency to which this member upgraded the call.
    pub raised: Urgency,
    /// From its latest request. As long as a field can be.
    pub alias: Option<ArrayString<255>>,
    /// By slot.
    pub receptions: [Reception; MAX_TRANSMISSIONS],
    /// It received the transmission that ended last.
    pub received_last: bool,
    /// It sends media without permission. T3 runs until the server gives up.
    pub intrusion: Option<Repeat>,
    /// It may believe that it transmits, so its media is revoked even in an idle call.
    pub has_transmitted: bool,
    /// Runs for as long after its transmission as its media may still be on the way.
    pub late_media: Timer,
    pub implicit_pending: bool,
    /// It has not been told the call's state yet.
    pub is_new: bool,
    /// It has gained a control channel, and must now ask for what it has been receiving.
    pub was_passive: bool,
}

impl Participant {
    pub(super) fn receives(&self, slot: Slot) -> bool {
        matches!(self.receptions[slot.index()], Reception::Active(_))
    }

    /// C9.
    pub(super) fn stream_count(&self) -> usize {
        Slot::all().filter(|&slot| self.receives(slot)).count()
    }

    /// The identity that the others may learn.
    pub(super) fn public_user(&self) -> Option<&str> {
        if self.member.privacy {
            return None;
        }
        self.member.user.as_deref()
    }

    /// The functional alias that the others may learn.
    pub(super) fn public_alias(&self) -> Option<&str> {
        if self.member.privacy {
            return None;
        }
        self.alias.as_deref()
    }

    fn timers(&self) -> impl Iterator<Item = Timer> {
        let receptions = self.receptions.iter().filter_map(|it| match *it {
            Reception::None => None,
            Reception::Active(repeat) | Reception::Ending(repeat) => Some(repeat),
        });
        receptions.chain(self.intrusion).map(|repeat| repeat.timer)
    }
}

/// The participants, by ID.
#[derive(Debug)]
pub(super) struct Roster {
    participants: Vec<Option<Participant>>,
    len: usize,
    /// Due no later than any participant's timer, so that a packet need not look at them all.
    pub wake: Timer,
    /// Members that joined or changed since they were last settled.
    pub unsettled: Vec<MemberId>,
}

impl Default for Roster {
    fn default() -> Self {
        Self {
            participants: Vec::new(),
            len: 0,
            wake: Timer::STOPPED,
            unsettled: Vec::new(),
        }
    }
}

impl Roster {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn get(&self, id: MemberId) -> Option<&Participant> {
        self.participants.get(id.0 as usize)?.as_ref()
    }

    pub(super) fn get_mut(&mut self, id: MemberId) -> Option<&mut Participant> {
        self.participants.get_mut(id.0 as usize)?.as_mut()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (MemberId, &Participant)> {
        let numbered = (0..).map(MemberId).zip(&self.participants);
        numbered.filter_map(|(id, participant)| Some((id, participant.as_ref()?)))
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Participant> {
        self.participants.iter_mut().flatten()
    }

    /// Every ID that may be in use. It does not borrow the roster.
    pub(super) fn ids(&self) -> impl Iterator<Item = MemberId> + use<> {
        (0..self.participants.len() as u32).map(MemberId)
    }

    /// Who gets an announcement. A newcomer is told the whole state later.
    pub(super) fn audience(&self, except: Option<MemberId>) -> impl Iterator<Item = MemberId> {
        let told = self.iter().filter(|(_, participant)| !participant.is_new);
        told.map(|(id, _)| id).filter(move |&id| Some(id) != except)
    }

    /// Adds or updates a member. An ID that is out of range is ignored.
    pub(super) fn upsert(&mut self, id: MemberId, member: Member) {
        if id.0 >= MAX_MEMBERS {
            return;
        }
        let index = id.0 as usize;
        if index >= self.participants.len() {
            self.participants.resize_with(index + 1, || None);
        }
        self.unsettled.push(id);
        if let Some(participant) = &mut self.participants[index] {
            let earlier = &participant.member;
            participant.was_passive |= earlier.passive && !member.passive;
            // MCVideo never repeats a notification, so it has missed those that were sent.
            participant.is_new |=
                participant.was_passive || (earlier.unreachable && !member.unreachable);
            participant.member = member;
            return;
        }
        self.len += 1;
        self.participants[index] = Some(Participant {
            implicit_pending: member.implicit_request,
            member,
            raised: Urgency::Normal,
            alias: None,
            receptions: [Reception::None; MAX_TRANSMISSIONS],
            received_last: false,
            intrusion: None,
            has_transmitted: false,
            late_media: Timer::STOPPED,
            is_new: true,
            was_passive: false,
        });
    }

    pub(super) fn remove(&mut self, id: MemberId) {
        let place = self.participants.get_mut(id.0 as usize);
        if place.and_then(Option::take).is_some() {
            self.len -= 1;
            self.unsettled.retain(|&other| other != id);
        }
    }

    /// To be called when a timer of this member has been started.
    pub(super) fn watch(&mut self, id: MemberId) {
        let timers = self.get(id).into_iter().flat_map(Participant::timers);
        let running = timers
            .chain([self.wake])
            .filter(|it| it.deadline().is_some());
        let earliest = running.min_by_key(|timer| timer.deadline());
        self.wake = earliest.unwrap_or(Timer::STOPPED);
    }
}
