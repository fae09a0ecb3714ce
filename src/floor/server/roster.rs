//! Who is in the call.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Urgency;
use super::route::Route;
use crate::floor::frame::Ssrc;

/// IDs index a table, so they must be below this.
pub const MAX_MEMBERS: u32 = 1 << 16;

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
    /// For the SSRC field. Without it, the last RTP SSRC seen is used, or failing that the one in
    /// the header of its Floor Request.
    pub audio_ssrc: Option<Ssrc>,
    /// The SSRC that the server offers it for its voice: unique in the call, and not 0.
    pub allotted_ssrc: Option<Ssrc>,
    /// `None` follows the call's policy.
    pub compat: Option<Compat>,
    /// `mc_implicit_request`: joining is a request for the floor.
    pub implicit_request: bool,
    /// `mc_granted`: the SDP answer stands in for the Floor Granted to the implicit request.
    pub granted_in_answer: bool,
    /// It has no floor control of its own, so it neither reads a message nor answers one.
    pub passive: bool,
}

/// A member, and what the server has learnt about it.
#[derive(Debug)]
pub(super) struct Seat {
    pub member: Member,
    /// The urgency to which this member upgraded the call.
    pub raised: Urgency,
    pub rtp_ssrc: Option<Ssrc>,
    pub request_ssrc: Ssrc,
    pub route: Option<Route>,
    pub wants_media: bool,
    /// Left out of announcements: an intruder, or a member on its way out.
    pub muted: bool,
    pub implicit_pending: bool,
    /// The count of announcements when it joined, until it has been told the floor's state.
    pub untold_since: Option<u64>,
    /// It is on the list of members to settle.
    pub unsettled: bool,
}

impl Seat {
    pub fn ssrc(&self) -> Ssrc {
        let known = self.member.audio_ssrc.or(self.rtp_ssrc);
        known.unwrap_or(self.request_ssrc)
    }

    /// The identity that the others may learn.
    pub fn public_user(&self) -> Option<&str> {
        self.member.user.as_deref().filter(|_| !self.member.privacy)
    }
}

#[derive(Debug, Default)]
pub(super) struct Roster {
    seats: Vec<Option<Seat>>,
    len: usize,
    /// How many members negotiated queueing.
    queueing: usize,
}

impl Roster {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn reserve(&mut self, members: usize) {
        self.seats
            .reserve_exact(members.saturating_sub(self.seats.len()));
    }

    pub fn any_queueing(&self) -> bool {
        self.queueing > 0
    }

    pub fn get(&self, id: MemberId) -> Option<&Seat> {
        self.seats.get(id.0 as usize)?.as_ref()
    }

    pub fn get_mut(&mut self, id: MemberId) -> Option<&mut Seat> {
        self.seats.get_mut(id.0 as usize)?.as_mut()
    }

    pub fn user(&self, id: MemberId) -> Option<&str> {
        self.get(id)?.member.user.as_deref()
    }

    pub fn seats_mut(&mut self) -> impl Iterator<Item = &mut Seat> {
        self.seats.iter_mut().flatten()
    }

    /// Who gets an announcement.
    pub fn audience(&self, except: Option<MemberId>) -> impl Iterator<Item = MemberId> {
        (0..)
            .map(MemberId)
            .zip(&self.seats)
            .filter(move |(id, seat)| {
                Some(*id) != except && seat.as_ref().is_some_and(|s| !s.muted)
            })
            .map(|(id, _)| id)
    }

    /// Adds or updates a member. `None` if the ID is out of range.
    pub fn upsert(
        &mut self,
        id: MemberId,
        member: Member,
        announcements: u64,
    ) -> Option<&mut Seat> {
        if id.0 >= MAX_MEMBERS {
            return None;
        }
        let index = id.0 as usize;
        if index >= self.seats.len() {
            self.seats.resize_with(index + 1, || None);
        }
        self.queueing += usize::from(member.queueing);
        Some(match &mut self.seats[index] {
            Some(seat) => {
                self.queueing -= usize::from(seat.member.queueing);
                seat.member = member;
                seat
            }
            vacant => {
                self.len += 1;
                vacant.insert(Seat {
                    implicit_pending: member.implicit_request,
                    member,
                    raised: Urgency::Normal,
                    rtp_ssrc: None,
                    request_ssrc: Ssrc(0),
                    route: None,
                    wants_media: true,
                    muted: false,
                    untold_since: Some(announcements),
                    unsettled: false,
                })
            }
        })
    }

    pub fn remove(&mut self, id: MemberId) -> Option<Seat> {
        let seat = self.seats.get_mut(id.0 as usize)?.take()?;
        self.len -= 1;
        self.queueing -= usize::from(seat.member.queueing);
        Some(seat)
    }
}
