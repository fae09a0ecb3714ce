//! One hop's share of a key's stream table.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::{Duration, Instant},
};

use arrayvec::ArrayVec;

use super::{Slot, SlotId, SsrcUse, StreamTable};
use crate::srtp::{Error, Freshness, SrtcpIndex, Ssrc};

/// Live streams on one hop under one key.
pub(super) const MAX_STREAMS: usize = 16;
/// Reports may not take the last places, so that they can never lock floor control out.
pub(super) const MAX_REPORT_STREAMS: usize = 12;
/// At the limit, a stream that has been quiet this long makes room and becomes history.
pub(super) const QUIET: Duration = Duration::from_secs(30);

/// Under a shared SSRC we stop here, which leaves the far end as many indexes again before ours.
const MAX_FAR_END_INDEX: u32 = SrtcpIndex::FIRST_OF_GATEWAY / 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Traffic {
    Control,
    Report,
}

/// A pinned slot keeps its SSRC, so that is not repeated here.
#[derive(Debug)]
struct Held {
    slot: SlotId,
    traffic: Traffic,
    /// The table had forgotten nothing when the hop first heard it.
    is_vouched_for: bool,
    /// See [`StreamLease::stamp`].
    heard: u16,
}

#[derive(Debug)]
pub struct StreamLease {
    table: Arc<StreamTable>,
    own: Option<SlotId>,
    own_usage: SsrcUse,
    /// What the far end was asked to send with. It is new with the hop, so no old packet has it.
    asked: Option<Ssrc>,
    /// Keeps that stream from being forgotten between a restart and its next packet.
    asked_slot: Option<SlotId>,
    epoch: Option<Instant>,
    held: ArrayVec<Held, MAX_STREAMS>,
}

impl StreamLease {
    /// Makes room in the table for one more hop, and registers the SSRC that the hop sends with.
    pub fn new(table: Arc<StreamTable>, own: Ssrc, usage: SsrcUse) -> Self {
        let leases = table.leases.fetch_add(1, SeqCst) + 1;
        table.grow_to(if leases == 1 {
            table.slots_for_one_hop()
        } else {
            leases * (MAX_STREAMS + 1)
        });
        table.make_headroom();
        let own = table.pin(own).map(|(id, slot)| {
            slot.mark(usage);
            id
        });
        table.changed.store(true, SeqCst);
        Self {
            table,
            own,
            own_usage: usage,
            asked: None,
            asked_slot: None,
            epoch: None,
            held: ArrayVec::new(),
        }
    }

    /// Takes note of the SSRC that the hop has asked its far end to send with.
    pub fn asking_for(mut self, ssrc: Ssrc) -> Self {
        self.asked = Some(ssrc);
        if self.table.find(ssrc).is_some() {
            self.asked_slot = self.table.pin(ssrc).map(|(id, _)| id);
        }
        self
    }

    pub fn has_forgotten(&self) -> bool {
        self.table.has_forgotten()
    }

    /// Whether packets with this SSRC could be copies of ones that the table has forgotten.
    pub fn may_be_forgotten(&self, ssrc: Ssrc) -> bool {
        let is_vouched_for = |(position, _): (usize, Slot)| self.held[position].is_vouched_for;
        self.table.has_forgotten()
            && self.asked != Some(ssrc)
            && !self.held_slot(ssrc).is_some_and(is_vouched_for)
    }

    /// Takes over the live streams of the same hop's earlier lease on the same table.
    pub fn inherit(&mut self, earlier: &mut Self) {
        if Arc::ptr_eq(&self.table, &earlier.table) {
            std::mem::swap(&mut self.held, &mut earlier.held);
            self.epoch = earlier.epoch;
        }
    }

    /// Whether the hop may send with indexes from `next` up, without meeting the far end's.
    pub fn may_send_from(&self, next: u32) -> bool {
        let Some(slot) = self.own.and_then(|id| self.table.slot(id)) else {
            // With no room in the table, the far end's indexes cannot be watched.
            return self.own_usage != SsrcUse::Shared;
        };
        slot.usage() != SsrcUse::Shared
            || (next >= SrtcpIndex::FIRST_OF_GATEWAY && slot.end() <= MAX_FAR_END_INDEX)
    }

    /// Whether a hop that is running may be sending with this SSRC.
    pub fn is_sent_with(&self, ssrc: Ssrc) -> bool {
        let found = self.table.find(ssrc);
        found.is_some_and(|(_, slot)| slot.usage() != SsrcUse::FarEnd)
    }

    pub fn is_shared(&self, ssrc: Ssrc) -> bool {
        match self.table.find(ssrc) {
            Some((_, slot)) => slot.usage() == SsrcUse::Shared,
            None => self
                .table
                .recall(ssrc)
                .any(|it| it.usage == SsrcUse::Shared),
        }
    }

    /// Records that the far end has used one of our indexes under a shared SSRC.
    pub fn contest(&self, ssrc: Ssrc, index: SrtcpIndex) {
        if let Some((id, slot)) = self.table.pin(ssrc) {
            slot.close_at(index);
            self.table.unpin(id);
            self.table.mark_changed();
        }
    }

    /// The test before authentication. It changes nothing.
    pub fn check(&self, ssrc: Ssrc, index: SrtcpIndex) -> Result<(), Error> {
        match self.held_slot(ssrc) {
            Some((_, slot)) => slot.check(index),
            // An unpinned window can change hands under us, so it is left to `commit`.
            None if self
                .table
                .find(ssrc)
                .is_some_and(|(_, slot)| slot.usage() == SsrcUse::Own) =>
            {
                Err(Error::Reflected)
            }
            None => Ok(()),
        }
    }

    /// Records an authenticated packet, or refuses it.
    pub fn commit(
        &mut self,
        ssrc: Ssrc,
        index: SrtcpIndex,
        traffic: Traffic,
        now: Instant,
    ) -> Result<Freshness, Error> {
        let now = self.stamp(now);
        let freshness = match self.held_slot(ssrc) {
            Some((position, slot)) => {
                let freshness = slot.commit(index)?;
                let held = &mut self.held[position];
                held.heard = now;
                if traffic == Traffic::Control {
                    held.traffic = traffic;
                }
                freshness
            }
            None => self.commit_first(ssrc, index, traffic, now)?,
        };
        if !self.table.changed.load(SeqCst) {
            self.table.changed.store(true, SeqCst);
        }
        Ok(freshness)
    }

    /// With its place in `held`.
    fn held_slot(&self, ssrc: Ssrc) -> Option<(usize, Slot<'_>)> {
        self.held.iter().enumerate().find_map(|(position, held)| {
            let slot = self.table.slot(held.slot)?;
            slot.is_for(ssrc).then_some((position, slot))
        })
    }

    /// Seconds since the first packet. At worst, its wrapping makes a stream that has been quiet
    /// for 18 hours seem live for another 30 s.
    fn stamp(&mut self, now: Instant) -> u16 {
        now.saturating_duration_since(*self.epoch.get_or_insert(now))
            .as_secs() as u16
    }

    fn commit_first(
        &mut self,
        ssrc: Ssrc,
        index: SrtcpIndex,
        traffic: Traffic,
        now: u16,
    ) -> Result<Freshness, Error> {
        let displaced = self.make_room(traffic, now)?;
        let (id, slot) = self.table.pin(ssrc).ok_or(Error::TooManyStreams)?;
        let freshness = slot.commit(index).inspect_err(|_| self.table.unpin(id))?;
        if let Some(position) = displaced {
            self.table.unpin(self.held.swap_remove(position).slot);
        }
        self.held.push(Held {
            slot: id,
            traffic,
            is_vouched_for: !self.table.has_forgotten(),
            heard: now,
        });
        Ok(freshness)
    }

    /// Which stream must go for a new one to fit, if any.
    fn make_room(&self, traffic: Traffic, now: u16) -> Result<Option<usize>, Error> {
        let reports = self
            .held
            .iter()
            .filter(|held| held.traffic == Traffic::Report)
            .count();
        let reports_full = traffic == Traffic::Report && reports >= MAX_REPORT_STREAMS;
        if !reports_full && !self.held.is_full() {
            return Ok(None);
        }
        let candidates = self.held.iter().enumerate().filter(|(_, held)| {
            u64::from(now.wrapping_sub(held.heard)) >= QUIET.as_secs()
                && (!reports_full || held.traffic == Traffic::Report)
        });
        let (position, _) = candidates
            .min_by_key(|(_, held)| std::cmp::Reverse(now.wrapping_sub(held.heard)))
            .ok_or(Error::TooManyStreams)?;
        Ok(Some(position))
    }
}

impl Drop for StreamLease {
    fn drop(&mut self) {
        for slot in self
            .own
            .into_iter()
            .chain(self.asked_slot)
            .chain(self.held.iter().map(|held| held.slot))
        {
            self.table.unpin(slot);
        }
        self.table.leases.fetch_sub(1, SeqCst);
    }
}
