//! Who is in the call.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Instant;

use arrayvec::ArrayString;
use serde::{Deserialize, Serialize};

use super::details::Details;
use super::partner::{PartnerSettings, PartnerTable, ReportedTalker, UNDECLARED_QUEUE_LIMIT};
use super::route::Route;
use super::timer::Timer;
use super::{Event, MAX_QUEUE, Sink, Urgency};
use crate::floor::frame::Ssrc;
use crate::floor::mcpt::{Location, Message};

/// IDs index a table, so they must be below this.
pub(super) const MAX_MEMBERS: u32 = 1 << 16;

/// A small dense index chosen by the caller. It may be reused once its member has left.
///
/// The server makes the IDs of the members behind a partner, which are above `MAX_MEMBERS`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MemberId(pub u32);

impl MemberId {
    /// The ID that the caller chose: this one, or that of the partner which this member is behind.
    pub fn leg(self) -> Self {
        Self(self.0 % MAX_MEMBERS)
    }

    pub fn is_behind_partner(self) -> bool {
        self.0 >= MAX_MEMBERS
    }

    pub(super) fn behind(leg: Self, entry: usize) -> Self {
        Self((entry as u32 + 1) * MAX_MEMBERS + leg.0)
    }

    /// Its place in the table of partners' members.
    pub(super) fn partner_entry(self) -> Option<usize> {
        ((self.0 / MAX_MEMBERS) as usize).checked_sub(1)
    }
}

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
    /// Signalling has declared it a partner: a non-controlling function, with members of its own.
    pub partner: Option<PartnerSettings>,
    /// It is not known to be a handset, so it is taken for a partner once it sends Track Info.
    pub may_be_partner: bool,
    /// The partner's member that was talking when it joined.
    pub reported_talker: Option<Arc<ReportedTalker>>,
}

impl Member {
    /// `None` if it cannot have members of its own.
    pub(super) fn partner_settings(&self) -> Option<PartnerSettings> {
        let undeclared = || PartnerSettings {
            queue_limit: UNDECLARED_QUEUE_LIMIT,
            // A participating function passes on whatever its one user has written.
            trust_user_id: self.user.is_none(),
            ..PartnerSettings::default()
        };
        self.partner.or(self.may_be_partner.then(undeclared))
    }

    /// The settings of a member behind this partner, which has the partner's rights.
    pub(super) fn behind_partner(&self, allotted_ssrc: Option<Ssrc>) -> Self {
        Self {
            receive_only: self.receive_only || self.partner_settings().is_none(),
            audio_ssrc: None,
            allotted_ssrc,
            implicit_request: false,
            reported_talker: None,
            ..self.clone()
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
    /// From its Floor Request, for the Floor Taken that follows (6.3.4.4.2).
    location: Option<Location>,
    /// Present once it has had something to hold.
    pub details: Option<Box<Details>>,
    /// Runs for as long after its Floor Release as its voice may still be on the way.
    pub late_voice: Timer,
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
    /// It has sent Track Info, and so is a partner.
    pub has_members: bool,
    /// Its reported talker has yet to be granted or revoked.
    pub report_pending: bool,
}

impl Participant {
    pub(super) fn new(member: Member, untold_since: Option<u64>) -> Self {
        Self {
            implicit_pending: member.implicit_request,
            report_pending: member.reported_talker.is_some(),
            member,
            raised: Urgency::Normal,
            rtp_ssrc: None,
            request_ssrc: Ssrc(0),
            location: None,
            details: None,
            late_voice: Timer::STOPPED,
            wants_media: true,
            intruding: false,
            leaving: false,
            untold_since,
            unsettled: false,
            has_members: false,
        }
    }

    /// Keeps what a Floor Request says of its sender.
    pub(super) fn note_request(&mut self, request: &Message<'_>, sink: &mut impl Sink) {
        self.request_ssrc = request.ssrc;
        self.location = request.location();
        let alias = request.functional_alias().filter(|alias| !alias.is_empty());
        if let Some(details) = self.details_mut(alias.is_some(), sink) {
            details.alias = alias.and_then(|alias| ArrayString::from(alias).ok());
        }
    }

    pub(super) fn forget_request(&mut self) {
        self.location = None;
        if let Some(details) = &mut self.details {
            details.alias = None;
        }
    }

    pub(super) fn set_route(&mut self, route: Option<Route>, sink: &mut impl Sink) {
        if let Some(details) = self.details_mut(route.is_some(), sink) {
            details.route = route;
        }
    }

    fn details_mut(&mut self, is_needed: bool, sink: &mut impl Sink) -> Option<&mut Details> {
        if is_needed && self.details.is_none() {
            self.details = Some(sink.spare_details());
        }
        self.details.as_deref_mut()
    }

    /// Whether its voice may still be on the way.
    pub(super) fn expects_voice(&self, now: Instant) -> bool {
        self.late_voice.deadline().is_some_and(|end| now <= end)
    }

    /// The signalled SSRC of its voice, then the allotted one.
    pub(super) fn offered_ssrcs(&self) -> [Option<Ssrc>; 2] {
        [self.member.audio_ssrc, self.member.allotted_ssrc]
    }

    /// The location that the others may learn.
    pub(super) fn public_location(&self) -> Location {
        match self.location {
            Some(location) if !self.member.privacy => location,
            _ => Location::NotProvided,
        }
    }

    /// The functional alias that the others may learn.
    pub(super) fn public_alias(&self) -> Option<&str> {
        if self.member.privacy {
            return None;
        }
        self.details.as_ref()?.alias.as_deref()
    }
}

#[derive(Debug, Default)]
pub(super) struct Roster {
    participants: Vec<Option<Participant>>,
    len: usize,
    counts: Counts,
    pub partners: PartnerTable,
}

/// How many members have each of the settings that shape an announcement or need room.
#[derive(Debug, Default)]
struct Counts {
    queueing: usize,
    current: usize,
    release13: usize,
    undeclared_partners: usize,
    /// The sum of the declared partners' queue limits.
    partner_places: usize,
}

impl Counts {
    fn add(&mut self, member: &Member) {
        self.queueing += usize::from(member.queueing);
        self.current += usize::from(member.compat == Some(Compat::Current));
        self.release13 += usize::from(member.compat == Some(Compat::Release13));
        match member.partner {
            Some(partner) => self.partner_places += usize::from(partner.queue_limit),
            None => self.undeclared_partners += usize::from(member.may_be_partner),
        }
    }

    fn remove(&mut self, member: &Member) {
        self.queueing -= usize::from(member.queueing);
        self.current -= usize::from(member.compat == Some(Compat::Current));
        self.release13 -= usize::from(member.compat == Some(Compat::Release13));
        match member.partner {
            Some(partner) => self.partner_places -= usize::from(partner.queue_limit),
            None => self.undeclared_partners -= usize::from(member.may_be_partner),
        }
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

    /// Makes room for all the partners' members that can talk or wait, and for one that asks to.
    /// Returns how many members the call can have in all.
    pub(super) fn reserve_partners(&mut self, talkers: usize) -> usize {
        let mut waiting = self.counts.partner_places;
        if self.counts.undeclared_partners > 0 {
            waiting += usize::from(UNDECLARED_QUEUE_LIMIT);
        }
        if waiting > 0 {
            self.partners
                .reserve(waiting.min(MAX_QUEUE.into()) + talkers + 1);
        }
        self.len + self.partners.capacity()
    }

    /// Whether the member is a partner, declared or not, or is behind one.
    pub(super) fn is_partner(&self, id: MemberId) -> bool {
        self.get(id.leg()).is_some_and(|leg| {
            leg.member.partner.is_some() || (leg.has_members && leg.member.may_be_partner)
        })
    }

    /// Whether nobody could hear the member. A partner has other members.
    pub(super) fn is_alone(&self, id: MemberId) -> bool {
        self.len < 2 && !self.is_partner(id)
    }

    pub(super) fn partner_settings(&self, id: MemberId) -> Option<PartnerSettings> {
        self.get(id.leg())?.member.partner_settings()
    }

    /// Whether two partners' members count against the same queue limit.
    pub(super) fn share_queue_limit(&self, one: MemberId, other: MemberId) -> bool {
        let is_undeclared = |id: MemberId| {
            self.get(id.leg())
                .is_some_and(|leg| leg.member.partner.is_none())
        };
        one.is_behind_partner()
            && other.is_behind_partner()
            && (one.leg() == other.leg() || (is_undeclared(one) && is_undeclared(other)))
    }

    /// Adds a member behind `leg`. `None` if there is no room.
    pub(super) fn add_behind(&mut self, leg: MemberId, route: Route) -> Option<MemberId> {
        // The partner sends voice to every member whose SSRC differs from the packet's (6.5.4.12),
        // so each needs one of its own. A digest gives it the same one after a restart.
        let partner = &self.get(leg)?.member;
        let seed = (partner.allotted_ssrc.map(|it| it.0), route.references());
        let first = foldhash::quality::FixedState::default().hash_one(seed) as u32;
        let nobody = MemberId(u32::MAX);
        let allotted = (0..=u32::MAX)
            .map(|step| Ssrc(first.wrapping_add(step)))
            .find(|&ssrc| ssrc.0 != 0 && !self.is_offered_to_another(ssrc, nobody));
        let member = partner.behind_partner(allotted);
        self.partners.insert(leg, route, member)
    }

    /// Whether the member's requests may wait.
    pub(super) fn is_queueing(&self, id: MemberId) -> bool {
        if let Some(entry) = self.partners.get(id)
            && self
                .partner_settings(id)
                .is_some_and(|settings| settings.queueing_capability)
        {
            return entry.route.queueing;
        }
        self.get(id)
            .is_some_and(|participant| participant.member.queueing)
    }

    /// The Track Info for a message to this member alone.
    pub(super) fn route(&self, id: MemberId) -> Option<&Route> {
        match self.partners.get(id) {
            Some(entry) => Some(&entry.route),
            None => self.get(id)?.details.as_ref()?.route.as_ref(),
        }
    }

    /// Passes an event on, with the references of the partner's member that it is about.
    pub(super) fn emit(&self, event: Event, sink: &mut impl Sink) {
        match event.member().and_then(|id| self.partners.get(id)) {
            Some(entry) => sink.partner_event(event, entry.route.references()),
            None => sink.event(event),
        }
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
        let behind_partners = self.partners.iter().map(|it| (it.id, &it.participant));
        self.participants()
            .chain(behind_partners)
            .any(|(other, participant)| {
                other != id && participant.offered_ssrcs().contains(&Some(ssrc))
            })
    }

    pub(super) fn get(&self, id: MemberId) -> Option<&Participant> {
        if id.is_behind_partner() {
            return Some(&self.partners.get(id)?.participant);
        }
        self.participants.get(id.0 as usize)?.as_ref()
    }

    pub(super) fn get_mut(&mut self, id: MemberId) -> Option<&mut Participant> {
        if id.is_behind_partner() {
            return Some(&mut self.partners.get_mut(id)?.participant);
        }
        self.participants.get_mut(id.0 as usize)?.as_mut()
    }

    pub(super) fn user(&self, id: MemberId) -> Option<&str> {
        let given = self.partners.get(id).and_then(|entry| entry.user());
        given.or(self.get(id)?.member.user.as_deref())
    }

    /// The identity that the others may learn.
    pub(super) fn public_user(&self, id: MemberId) -> Option<&str> {
        if self.get(id)?.member.privacy {
            return None;
        }
        self.user(id)
    }

    pub(super) fn seats_mut(&mut self) -> impl Iterator<Item = &mut Participant> {
        let behind_partners = self.partners.iter_mut().map(|it| &mut it.participant);
        self.participants
            .iter_mut()
            .flatten()
            .chain(behind_partners)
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
        self.partners.update(id, &member);
        Some(match &mut self.participants[index] {
            Some(participant) => {
                self.counts.remove(&participant.member);
                if participant.member.audio_ssrc != member.audio_ssrc {
                    participant.rtp_ssrc = None;
                }
                if participant.member.reported_talker != member.reported_talker {
                    participant.report_pending = member.reported_talker.is_some();
                }
                participant.member = member;
                participant
            }
            vacant => {
                self.len += 1;
                vacant.insert(Participant::new(member, Some(announcements)))
            }
        })
    }

    pub(super) fn remove(&mut self, id: MemberId) {
        if id.is_behind_partner() {
            return self.partners.remove(id);
        }
        if let Some(participant) = self
            .participants
            .get_mut(id.0 as usize)
            .and_then(Option::take)
        {
            self.len -= 1;
            self.counts.remove(&participant.member);
        }
    }

    fn participants(&self) -> impl Iterator<Item = (MemberId, &Participant)> {
        let numbered = (0..).map(MemberId).zip(&self.participants);
        numbered.filter_map(|(id, participant)| Some((id, participant.as_ref()?)))
    }
}
