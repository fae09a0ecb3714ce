//! Who is in the call.

use std::sync::Arc;

use arrayvec::ArrayString;
use serde::{Deserialize, Serialize};

use super::Urgency;
use super::route::Route;
use super::timer::Timer;
use crate::floor::frame::Ssrc;
use crate::floor::mcpt::{Location, Message};

/// IDs index a table, so they must be below this.
pub(super) const MAX_MEMBERS: u32 = 1 << 16;

/// A small dense index chosen by the caller. It may be reused once its member has left.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MemberId(pub u32);

/// Which release of TS 24.380 a participant's floor messages must keep to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Compat {
    /// Every message and field that the server knows.
    #[default]
    Current,
    /// Only what a Release 13 client can read.
    Release13,
}

/// What signalling negotiated for one participant (TS 24.380 clause 14).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Member {
    /// The MCPTT ID. One of more than 255 octets fits no field and is never sent.
    pub user: Option<Arc<str>>,
    /// `mc_priority`: the highest priority it may use.
    pub priority: Option<u8>,
    /// `mc_queueing`.
    pub queueing: bool,
    pub receive_only: bool,
    /// Its identity is withheld from the others.
    pub privacy: bool,
    /// It may talk in a broadcast call.
    pub originator: bool,
    /// It may revoke talkers and cancel the queued requests of others.
    pub dispatcher: bool,
    /// The emergency and imminent peril flags in its Floor Request count.
    pub may_raise_urgency: bool,
    /// The SSRC that signalling gives for its voice. It goes before the allotted one.
    pub audio_ssrc: Option<Ssrc>,
    /// The SSRC that the server offers it for its voice: unique in the call, and not 0.
    pub allotted_ssrc: Option<Ssrc>,
    /// `None` follows the call's policy.
    pub compat: Option<Compat>,
    /// `mc_implicit_request`: joining is a request for the floor.
    pub implicit_request: bool,
    /// `mc_granted`: the SDP answer carries the grant too, and Floor Granted follows it.
    pub granted_in_answer: bool,
    /// It has no floor control of its own, so it neither reads a message nor answers one.
    pub passive: bool,
    /// Its voice goes out in a stream of the gateway's own.
    pub interworks: bool,
}

/// What a Floor Request says of its sender, for the Floor Taken that follows (6.3.4.4.2).
#[derive(Debug, Default)]
pub(super) struct RequestDetails {
    location: Option<Location>,
    /// As long as a field can be.
    alias: Option<ArrayString<255>>,
}

impl RequestDetails {
    pub(super) fn of(request: &Message<'_>) -> Self {
        let alias = request.functional_alias().filter(|alias| !alias.is_empty());
        Self {
            location: request.location(),
            alias: alias.and_then(|alias| ArrayString::from(alias).ok()),
        }
    }
}

/// A member, and what the server has learnt about it.
#[derive(Debug)]
pub(super) struct Participant {
    pub member: Member,
    /// The urgency to which this member upgraded the call.
    pub raised: Urgency,
    /// The SSRC that its voice last had in place of the one that it was granted.
    pub rtp_ssrc: Option<Ssrc>,
    /// The SSRC in the header of its Floor Request.
    pub request_ssrc: Ssrc,
    pub details: RequestDetails,
    /// Runs for as long after its Floor Release as its voice may still be on the way.
    pub late_voice: Timer,
    pub route: Option<Route>,
    pub wants_media: bool,
    /// It is being revoked for media that it sent without permission.
    pub intruding: bool,
    /// It is on its way out, and is left out of announcements.
    pub leaving: bool,
    pub implicit_pending: bool,
    /// The count of announcements when it joined, until it has been told the floor's state.
    pub untold_since: Option<u64>,
    /// It is on the list that `apply_joins` works through.
    pub unsettled: bool,
}

impl Participant {
    /// The signalled SSRC of its voice, then the allotted one.
    pub(super) fn offered_ssrcs(&self) -> [Option<Ssrc>; 2] {
        [self.member.audio_ssrc, self.member.allotted_ssrc]
    }

    /// The location that the others may learn.
    pub(super) fn public_location(&self) -> Location {
        match self.details.location {
            Some(location) if !self.member.privacy => location,
            _ => Location::NotProvided,
        }
    }

    /// The functional alias that the others may learn.
    pub(super) fn public_alias(&self) -> Option<&str> {
        if self.member.privacy {
            return None;
        }
        self.details.alias.as_deref()
    }

    /// The identity that the others may learn.
    pub(super) fn public_user(&self) -> Option<&str> {
        self.member.user.as_deref().filter(|_| !self.member.privacy)
    }
}

#[derive(Debug, Default)]
pub(super) struct Roster {
    participants: Vec<Option<Participant>>,
    len: usize,
    counts: Counts,
}

/// How many members have each of the settings that shape an announcement.
#[derive(Debug, Default)]
struct Counts {
    queueing: usize,
    current: usize,
    release13: usize,
}

impl Counts {
    fn add(&mut self, member: &Member) {
        self.queueing += usize::from(member.queueing);
        self.current += usize::from(member.compat == Some(Compat::Current));
        self.release13 += usize::from(member.compat == Some(Compat::Release13));
    }

    fn remove(&mut self, member: &Member) {
        self.queueing -= usize::from(member.queueing);
        self.current -= usize::from(member.compat == Some(Compat::Current));
        self.release13 -= usize::from(member.compat == Some(Compat::Release13));
    }
}

impl Roster {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn reserve(&mut self, members: usize) {
        self.participants
            .reserve_exact(members.saturating_sub(self.participants.len()));
    }

    pub(super) fn any_queueing(&self) -> bool {
        self.counts.queueing > 0
    }

    /// Whether any member reads only Release 13, in a call whose default is `default`.
    pub(super) fn any_release13(&self, default: Compat) -> bool {
        match default {
            Compat::Current => self.counts.release13 > 0,
            Compat::Release13 => self.counts.current < self.len,
        }
    }

    /// Whether `ssrc` is the signalled or allotted one of any member but `id`.
    pub(super) fn is_offered_to_another(&self, ssrc: Ssrc, id: MemberId) -> bool {
        self.participants().any(|(other, participant)| {
            other != id && participant.offered_ssrcs().contains(&Some(ssrc))
        })
    }

    pub(super) fn get(&self, id: MemberId) -> Option<&Participant> {
        self.participants.get(id.0 as usize)?.as_ref()
    }

    pub(super) fn get_mut(&mut self, id: MemberId) -> Option<&mut Participant> {
        self.participants.get_mut(id.0 as usize)?.as_mut()
    }

    pub(super) fn user(&self, id: MemberId) -> Option<&str> {
        self.get(id)?.member.user.as_deref()
    }

    pub(super) fn seats_mut(&mut self) -> impl Iterator<Item = &mut Participant> {
        self.participants.iter_mut().flatten()
    }

    /// Who gets an announcement.
    pub(super) fn audience(&self, except: Option<MemberId>) -> impl Iterator<Item = MemberId> {
        self.participants()
            .filter(move |(id, participant)| Some(*id) != except && !participant.leaving)
            .map(|(id, _)| id)
    }

    /// Adds or updates a member. `None` if the ID is out of range.
    pub(super) fn upsert(
        &mut self,
        id: MemberId,
        member: Member,
        announcements: u64,
    ) -> Option<&mut Participant> {
        if id.0 >= MAX_MEMBERS {
            return None;
        }
        let index = id.0 as usize;
        if index >= self.participants.len() {
            self.participants.resize_with(index + 1, || None);
        }
        self.counts.add(&member);
        Some(match &mut self.participants[index] {
            Some(participant) => {
                self.counts.remove(&participant.member);
                if participant.member.audio_ssrc != member.audio_ssrc {
                    participant.rtp_ssrc = None;
                }
                participant.member = member;
                participant
            }
            vacant => {
                self.len += 1;
                vacant.insert(Participant {
                    implicit_pending: member.implicit_request,
                    member,
                    raised: Urgency::Normal,
                    rtp_ssrc: None,
                    request_ssrc: Ssrc(0),
                    details: RequestDetails::default(),
                    late_voice: Timer::STOPPED,
                    route: None,
                    wants_media: true,
                    intruding: false,
                    leaving: false,
                    untold_since: Some(announcements),
                    unsettled: false,
                })
            }
        })
    }

    pub(super) fn remove(&mut self, id: MemberId) -> Option<Participant> {
        let participant = self.participants.get_mut(id.0 as usize)?.take()?;
        self.len -= 1;
        self.counts.remove(&participant.member);
        Some(participant)
    }

    fn participants(&self) -> impl Iterator<Item = (MemberId, &Participant)> {
        let numbered = (0..).map(MemberId).zip(&self.participants);
        numbered.filter_map(|(id, participant)| Some((id, participant.as_ref()?)))
    }
}
