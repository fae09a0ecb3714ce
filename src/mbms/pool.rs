//! A bearer's subchannels, which calls on any worker take and give back without a lock.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use crate::floor::mcmc::Subchannel;

#[derive(Debug)]
struct Slot {
    subchannel: Subchannel,
    taken: AtomicBool,
}

#[derive(Debug, Default)]
pub struct Pool(Vec<Arc<Slot>>);

/// The sole use of a subchannel, until dropped.
#[derive(Debug)]
pub struct Lease(Arc<Slot>);

impl Pool {
    /// A pool of `subchannels` in which those that this pool also has stay with their holders.
    pub fn revised(&self, subchannels: impl IntoIterator<Item = Subchannel>) -> Self {
        let slot = |subchannel| match self.0.iter().find(|slot| slot.subchannel == subchannel) {
            Some(slot) => slot.clone(),
            None => Arc::new(Slot {
                subchannel,
                taken: false.into(),
            }),
        };
        Self(subchannels.into_iter().map(slot).collect())
    }

    pub fn take(&self) -> Option<Lease> {
        self.take_if(|_| true)
    }

    pub fn take_if(&self, wanted: impl Fn(&Subchannel) -> bool) -> Option<Lease> {
        let mut free = self
            .0
            .iter()
            .filter(|slot| wanted(&slot.subchannel) && !slot.taken.load(SeqCst));
        free.find(|slot| !slot.taken.swap(true, SeqCst))
            .cloned()
            .map(Lease)
    }

    pub fn contains(&self, lease: &Lease) -> bool {
        self.0.iter().any(|slot| Arc::ptr_eq(slot, &lease.0))
    }

    pub fn free(&self) -> usize {
        self.0
            .iter()
            .filter(|slot| !slot.taken.load(SeqCst))
            .count()
    }
}

impl Lease {
    pub fn subchannel(&self) -> Subchannel {
        self.0.subchannel
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.0.taken.store(false, SeqCst);
    }
}
