//! The SSRC that Floor Granted and Floor Taken name for a talker (TS 24.380 6.3.4.4.2, 8.2.3.16).
//!
//! From Release 18 a talker sends with the SSRC that it is granted. An older one keeps its own,
//! which only its voice may show.

use std::time::Instant;

use arrayvec::ArrayVec;

use super::MemberId;
use super::burst::Talker;
use super::partner::PartnerMember;
use super::roster::{Participant, Roster};
use crate::floor::frame::Ssrc;

/// How many SSRCs are followed in one talk burst. Each costs a Floor Taken to the whole call.
const MAX_PER_BURST: usize = 4;

/// The SSRC of one talk burst.
#[derive(Debug)]
pub(super) struct AudioSsrc {
    named: Ssrc,
    heard: ArrayVec<Ssrc, MAX_PER_BURST>,
}

impl AudioSsrc {
    /// Picks the SSRC to grant `id` beside `talkers`: the one that its voice last had, else the
    /// signalled one, else the allotted one. It is not 0, and no other talker has it.
    pub(super) fn choose(id: MemberId, roster: &Roster, talkers: &[Talker]) -> Self {
        let mut named = Ssrc(1);
        if let Some(participant) = roster.get(id) {
            let is_free = |ssrc: &Ssrc| {
                ssrc.0 != 0 && talkers.iter().all(|talker| talker.ssrc.named != *ssrc)
            };
            let is_unclaimed = |ssrc: &Ssrc| !roster.is_offered_to_another(*ssrc, id);
            let offered = participant.offered_ssrcs();
            let own = participant
                .rtp_ssrc
                .filter(|ssrc| offered.contains(&Some(*ssrc)) || is_unclaimed(ssrc));
            let preferred = own.into_iter().chain(offered.into_iter().flatten());
            let spare = (0..=u32::MAX)
                .map(|step| Ssrc(participant.request_ssrc.0.wrapping_add(step)))
                .filter(is_unclaimed);
            named = preferred.chain(spare).find(is_free).unwrap_or(named);
        }
        Self {
            named,
            heard: ArrayVec::new(),
        }
    }

    pub(super) fn named(&self) -> Ssrc {
        self.named
    }

    pub(super) fn has_heard_voice(&self) -> bool {
        !self.heard.is_empty()
    }

    /// Takes note of the SSRC of a voice packet. True if that is the one to name from now on, and
    /// was not before. A late packet under an earlier SSRC changes nothing.
    pub(super) fn follow(&mut self, ssrc: Ssrc) -> bool {
        if self.heard.contains(&ssrc) || self.heard.try_push(ssrc).is_err() {
            return false;
        }
        std::mem::replace(&mut self.named, ssrc) != ssrc
    }
}

/// Which of a partner's talkers a voice packet is from, as an index into `talkers`. RTP has no
/// Track Info, so the SSRC must tell.
pub(super) fn partner_talker(
    leg: MemberId,
    ssrc: Ssrc,
    roster: &Roster,
    talkers: &[Talker],
    now: Instant,
) -> Option<usize> {
    let find = |fits: &dyn Fn(&AudioSsrc, &Participant) -> bool| {
        talkers.iter().position(|talker| {
            talker.member.leg() == leg
                && roster
                    .get(talker.member)
                    .is_some_and(|participant| fits(&talker.ssrc, participant))
        })
    };
    let owner = find(&|burst, participant| {
        burst.named == ssrc
            || burst.heard.contains(&ssrc)
            || participant.member.allotted_ssrc == Some(ssrc)
    });
    if owner.is_some() || roster.partners.claims(leg, ssrc, now) {
        return owner;
    }
    // An older client keeps its own SSRC. A second stream beside a talker's is somebody else's.
    let mut members = roster.partners.behind(leg);
    let has_asked_under_it = |entry: &PartnerMember| entry.participant.request_ssrc == ssrc;
    let is_one_members = members.any(has_asked_under_it) && !members.any(has_asked_under_it);
    find(&|burst, it| it.request_ssrc == ssrc && (is_one_members || !burst.has_heard_voice()))
        .or_else(|| find(&|burst, _| !burst.has_heard_voice()))
        .or_else(|| find(&|_, participant| !participant.expects_voice(now)))
}
