//! The bounded queue in front of the threads that do pairings.

use std::sync::Arc;

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::control::{Error, ErrorKind};

/// About a second's worth of messages to open.
const PLACES: usize = 256;

pub(super) struct Queue {
    places: Semaphore,
    threads: Arc<Semaphore>,
}

/// A request's share of the queue, given back on drop.
pub(super) struct Place<'a> {
    threads: &'a Arc<Semaphore>,
    _held: SemaphorePermit<'a>,
}

impl Queue {
    /// Leaves half the cores to the packets.
    pub(super) fn new() -> Self {
        let threads =
            std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
        Self {
            places: Semaphore::new(PLACES),
            threads: Arc::new(Semaphore::new(threads)),
        }
    }

    /// Refuses at once when it is full.
    pub(super) fn enter(&self, places: u32) -> Result<Place<'_>, Error> {
        let full = |_| {
            let cause = format!("the queue of {PLACES} MIKEY requests is full; try again");
            Error::new(ErrorKind::LimitReached, cause)
        };
        Ok(Place {
            _held: self.places.try_acquire_many(places).map_err(full)?,
            threads: &self.threads,
        })
    }

    pub(super) fn depth(&self) -> usize {
        PLACES - self.places.available_permits()
    }
}

impl Place<'_> {
    /// Waits for a turn. Turns are taken in order, so long work done in parts holds up nobody.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let stopped = || Error::new(ErrorKind::Unavailable, "the gateway is stopping");
        let thread = self.threads.clone().acquire_owned().await;
        let thread = thread.map_err(|_| stopped())?;
        let work = move || {
            let _held = thread;
            work()
        };
        tokio::task::spawn_blocking(work)
            .await
            .map_err(|_| stopped())?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_queue_refuses_until_a_place_is_given_back() {
        let queue = Queue::new();
        let (_most, last) = (queue.enter(255).unwrap(), queue.enter(1).unwrap());
        assert_eq!(queue.enter(1).err().unwrap().kind, ErrorKind::LimitReached);
        drop(last);
        assert_eq!(queue.depth(), 255);
        assert!(queue.enter(2).is_err() && queue.enter(1).is_ok());
    }
}
