//! The members behind a partner: a leg to a non-controlling function (TS 24.380 6.5).
//!
//! Signalling knows only the leg. Each member is made by its first message, and takes an entry in a
//! table whose size was fixed when the leg joined. An entry is reused once its member neither talks
//! nor waits, so a partner may have any number of members.

use std::sync::Arc;
use std::time::Instant;

use arrayvec::ArrayString;
use serde::{Deserialize, Serialize};

use super::details::Details;
use super::roster::{Member, MemberId, Participant};
use super::{MAX_QUEUE, MAX_TALKERS, Route, Urgency};
use crate::floor::frame::Ssrc;

/// The largest table: a full queue, every talker, and one more who asks for the floor.
pub(super) const MAX_PARTNER_MEMBERS: usize = MAX_QUEUE as usize + MAX_TALKERS as usize + 1;
/// How many members may wait at once behind all of a call's undeclared partners together.
pub(super) const UNDECLARED_QUEUE_LIMIT: u8 = 16;

/// Which references of a Track Info tell a partner's members apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Identity {
    #[default]
    AllReferences,
    FirstReference,
    LastReference,
}

/// How a partner's messages are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PartnerSettings {
    /// How many of its members may wait for the floor at once.
    pub queue_limit: u8,
    pub identify_by: Identity,
    /// Messages with different header SSRCs are from different members.
    pub match_ssrc: bool,
    /// The User ID in a Floor Request is the member's identity.
    pub trust_user_id: bool,
    /// A request's Queueing Capability decides whether it may wait, and not the leg's `queueing`.
    pub queueing_capability: bool,
    /// A member's voice is sent back to the partner, for its other members.
    pub return_voice: bool,
}

impl Default for PartnerSettings {
    fn default() -> Self {
        Self {
            queue_limit: 64,
            identify_by: Identity::default(),
            match_ssrc: false,
            trust_user_id: true,
            queueing_capability: true,
            return_voice: true,
        }
    }
}

/// The member that a partner has named as talking when its group was merged (6.3.4.8).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReportedTalker {
    pub route: Route,
    pub user: Option<Arc<str>>,
    pub priority: Option<u8>,
    pub urgency: Urgency,
}

/// One member behind a partner.
#[derive(Debug)]
pub(super) struct PartnerMember {
    pub id: MemberId,
    pub route: Route,
    pub participant: Participant,
    /// The identity that the partner has given, which is as long as a field can be.
    user: Option<ArrayString<255>>,
    /// The table's count of uses when this entry was last used.
    last_used: u64,
}

impl PartnerMember {
    /// The identity that the partner has given, if that is trusted.
    pub(super) fn user(&self) -> Option<&str> {
        let settings = self.participant.member.partner_settings()?;
        if settings.trust_user_id {
            self.user.as_deref()
        } else {
            None
        }
    }

    /// Takes what a request or a report says of the member.
    pub(super) fn describe(&mut self, route: Route, user: Option<&str>) {
        let ssrc = route.ssrc.or(self.route.ssrc);
        self.route = route;
        self.route.ssrc = ssrc;
        if let Some(user) = user.filter(|user| !user.is_empty()) {
            self.user = ArrayString::from(user).ok();
        }
    }
}

/// The members behind all of a call's partners.
#[derive(Debug, Default)]
pub(super) struct PartnerTable {
    entries: Vec<Option<PartnerMember>>,
    capacity: usize,
    uses: u64,
    /// From a member that has been removed, for the next.
    spare_details: Option<Box<Details>>,
}

impl PartnerTable {
    /// Makes room for so many members. The table never shrinks.
    pub(super) fn reserve(&mut self, members: usize) {
        self.capacity = self.capacity.max(members).min(MAX_PARTNER_MEMBERS);
        self.entries
            .reserve_exact(self.capacity - self.entries.len());
    }

    pub(super) fn capacity(&self) -> usize {
        self.capacity
    }

    pub(super) fn get(&self, id: MemberId) -> Option<&PartnerMember> {
        let entry = self.entries.get(id.partner_entry()?)?.as_ref();
        entry.filter(|entry| entry.id == id)
    }

    pub(super) fn get_mut(&mut self, id: MemberId) -> Option<&mut PartnerMember> {
        let entry = self.entries.get_mut(id.partner_entry()?)?.as_mut();
        entry.filter(|entry| entry.id == id)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &PartnerMember> {
        self.entries.iter().flatten()
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut PartnerMember> {
        self.entries.iter_mut().flatten()
    }

    pub(super) fn behind(&self, leg: MemberId) -> impl Iterator<Item = &PartnerMember> {
        self.iter().filter(move |entry| entry.id.leg() == leg)
    }

    /// The member of `leg` that `route` leads to.
    pub(super) fn find(
        &self,
        leg: MemberId,
        route: &Route,
        settings: PartnerSettings,
    ) -> Option<MemberId> {
        let mut members = self.behind(leg);
        let found = members.find(|entry| entry.route.is_same_member(route, settings))?;
        Some(found.id)
    }

    /// Makes the member the last whose entry is reused.
    pub(super) fn touch(&mut self, id: MemberId) {
        self.uses += 1;
        let uses = self.uses;
        if let Some(entry) = self.get_mut(id) {
            entry.last_used = uses;
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.iter().count() >= self.capacity
    }

    /// The member that has been quiet for longest, among those that are not `busy`.
    pub(super) fn stalest(&self, busy: impl Fn(MemberId) -> bool) -> Option<MemberId> {
        let idle = self.iter().filter(|entry| !busy(entry.id));
        Some(idle.min_by_key(|entry| entry.last_used)?.id)
    }

    /// Adds a member behind `leg`. `None` if the table is full.
    pub(super) fn insert(
        &mut self,
        leg: MemberId,
        route: Route,
        member: Member,
    ) -> Option<MemberId> {
        let index = match self.entries.iter().position(Option::is_none) {
            Some(index) => index,
            None if self.entries.len() < self.capacity => {
                self.entries.push(None);
                self.entries.len() - 1
            }
            None => return None,
        };
        let id = MemberId::behind(leg, index);
        let mut participant = Participant::new(member, None);
        participant.details = self.spare_details.take();
        self.entries[index] = Some(PartnerMember {
            id,
            route,
            participant,
            user: None,
            last_used: 0,
        });
        Some(id)
    }

    pub(super) fn remove(&mut self, id: MemberId) {
        for entry in &mut self.entries {
            if let Some(removed) = entry.take_if(|entry| entry.id == id)
                && let Some(mut details) = removed.participant.details
            {
                *details = Details::default();
                self.spare_details = Some(details);
            }
        }
    }

    /// Applies a leg's new settings to the members behind it.
    pub(super) fn update(&mut self, leg: MemberId, settings: &Member) {
        for entry in self.iter_mut().filter(|entry| entry.id.leg() == leg) {
            let member = &mut entry.participant.member;
            *member = settings.behind_partner(member.allotted_ssrc);
        }
    }

    /// Whether voice under `ssrc` is that of a known member of `leg`: it was allotted to that
    /// member, or the member's packets under it may still be on the way.
    pub(super) fn claims(&self, leg: MemberId, ssrc: Ssrc, now: Instant) -> bool {
        self.behind(leg).any(|entry| {
            let participant = &entry.participant;
            participant.member.allotted_ssrc == Some(ssrc)
                || (participant.rtp_ssrc == Some(ssrc) && participant.expects_voice(now))
        })
    }
}
