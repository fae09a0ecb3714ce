//! The control plane's handle to a worker thread.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
        mpsc,
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use super::{Command, Mailbox, Worker};
use crate::media::{Now, Output, Pipeline};

/// A worker that has no heartbeat for this long counts as hung.
const HUNG_AFTER: Duration = Duration::from_secs(2);

/// When a worker last ran, and whether its thread has ended.
#[derive(Debug)]
pub struct Heartbeat {
    epoch: Instant,
    last_beat_ms: AtomicU64,
    dead: AtomicBool,
}

impl Heartbeat {
    pub(super) fn new(epoch: Instant) -> Self {
        Self {
            epoch,
            last_beat_ms: 0.into(),
            dead: false.into(),
        }
    }

    pub(super) fn beat(&self, now: Instant) {
        self.last_beat_ms.store(
            now.saturating_duration_since(self.epoch).as_millis() as u64,
            Relaxed,
        );
    }

    pub fn check(&self, now: Instant) -> Result<(), Unresponsive> {
        if self.dead.load(Relaxed) {
            Err(Unresponsive::Dead)
        } else if now
            >= self.epoch + Duration::from_millis(self.last_beat_ms.load(Relaxed)) + HUNG_AFTER
        {
            Err(Unresponsive::Hung)
        } else {
            Ok(())
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unresponsive {
    #[error("a packet worker has died")]
    Dead,
    #[error("a packet worker is not responding")]
    Hung,
}

/// Marks the worker as dead however its thread ends.
struct ExitGuard(Arc<Heartbeat>);

impl Drop for ExitGuard {
    fn drop(&mut self) {
        self.0.dead.store(true, Relaxed);
    }
}

/// Posts commands to a worker, from any thread.
#[derive(Clone)]
pub struct WorkerSender {
    mailbox: Arc<Mailbox>,
    heartbeat: Arc<Heartbeat>,
}

impl WorkerSender {
    /// Drops the commands if the worker has ended.
    pub fn post(&self, commands: impl IntoIterator<Item = Command>) {
        if !self.heartbeat.dead.load(Relaxed) {
            self.mailbox.post(commands);
        }
    }
}

/// Owns a worker's thread, and stops it when dropped.
pub struct WorkerHandle {
    sender: WorkerSender,
    thread: Option<JoinHandle<Option<Pipeline>>>,
}

impl WorkerHandle {
    /// `nice` is added to the thread's nice value, if the process may do that.
    pub fn spawn(number: usize, nice: i32, mut worker: Worker) -> io::Result<Self> {
        let sender = WorkerSender {
            mailbox: worker.mailbox(),
            heartbeat: worker.heartbeat(),
        };
        let thread = thread::Builder::new()
            .name(format!("worker-{number}"))
            .spawn(move || {
                let _exit_guard = ExitGuard(worker.heartbeat());
                // On Linux this concerns the calling thread alone.
                if let Err(error) = rustix::process::nice(nice) {
                    tracing::debug!(worker = number, %error, "network.worker_nice needs CAP_SYS_NICE or RLIMIT_NICE");
                }
                loop {
                    match worker.turn() {
                        Ok(true) => {}
                        Ok(false) => return Some(worker.into_pipeline()),
                        Err(error) => {
                            tracing::error!(worker = number, %error, "worker failed");
                            return None;
                        }
                    }
                }
            })?;
        Ok(Self {
            sender,
            thread: Some(thread),
        })
    }

    pub fn heartbeat(&self) -> Arc<Heartbeat> {
        self.sender.heartbeat.clone()
    }

    pub fn sender(&self) -> WorkerSender {
        self.sender.clone()
    }

    pub fn post(&self, commands: impl IntoIterator<Item = Command>) {
        self.sender.post(commands);
    }

    /// Runs `job` on the worker, after everything posted so far, and waits for the answer.
    pub fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Pipeline, Now, &mut dyn Output) -> T + Send + 'static,
    ) -> Result<T, Unresponsive> {
        self.sender.heartbeat.check(Instant::now())?;
        let (reply, answer) = mpsc::sync_channel(1);
        self.post([Command::run(move |pipeline, now, out| {
            _ = reply.send(job(pipeline, now, out))
        })]);
        loop {
            match answer.recv_timeout(HUNG_AFTER / 10) {
                Ok(answer) => return Ok(answer),
                Err(mpsc::RecvTimeoutError::Timeout) => {
                    self.sender.heartbeat.check(Instant::now())?
                }
                Err(mpsc::RecvTimeoutError::Disconnected) => return Err(Unresponsive::Dead),
            }
        }
    }

    /// Ends the thread and hands back its calls. A hung worker is left behind.
    pub fn stop(&mut self) -> Option<Pipeline> {
        let responds = self.run(|_, _, _| ()).is_ok();
        self.post([Command::Stop]);
        self.thread.take().filter(|_| responds)?.join().ok()?
    }
}

impl Drop for WorkerHandle {
    fn drop(&mut self) {
        self.stop();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heartbeat_that_stops_is_noticed() {
        let start = Instant::now();
        let heartbeat = Heartbeat::new(start);
        heartbeat.beat(start + HUNG_AFTER);
        assert_eq!(heartbeat.check(start + HUNG_AFTER * 3 / 2), Ok(()));
        assert_eq!(
            heartbeat.check(start + HUNG_AFTER * 2),
            Err(Unresponsive::Hung)
        );
    }
}
