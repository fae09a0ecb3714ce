//! Carries events from the workers to one reading thread, without a lock.

use std::{
    sync::OnceLock,
    thread::{self, Thread},
    time::Duration,
};

use crossbeam_queue::ArrayQueue;

use crate::media::Event;

const CAPACITY: usize = 16_384;

#[derive(Debug)]
pub struct EventQueue {
    events: ArrayQueue<Event>,
    reader: OnceLock<Thread>,
}

impl Default for EventQueue {
    fn default() -> Self {
        Self {
            events: ArrayQueue::new(CAPACITY),
            reader: OnceLock::new(),
        }
    }
}

impl EventQueue {
    /// False if the queue is full: a worker never waits for its reader.
    pub(super) fn push(&self, event: Event) -> bool {
        self.events.push(event).is_ok()
    }

    pub fn wake_reader(&self) {
        if let Some(reader) = self.reader.get() {
            reader.unpark();
        }
    }

    /// Waits for an event, but may give up early. Only one thread may call this.
    pub fn pop(&self, timeout: Duration) -> Option<Event> {
        self.reader.get_or_init(thread::current);
        self.events.pop().or_else(|| {
            thread::park_timeout(timeout);
            self.events.pop()
        })
    }
}
