//! `load`: sets calls up through the API, sends paced traffic, and checks what comes back.

mod args;
mod bad_packets;
mod fleet;
mod floor_play;
mod generator;
mod report;
mod sweep;
mod tally;
mod transmission_play;

use std::{
    io::{self, IsTerminal, Write},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

pub(crate) use args::Args;
use fleet::Fleet;
use generator::{Generator, Trial};
use report::Report;
use tally::{Progress, Tally};

use super::{Error, LocalGateway};
use crate::{client::Client, net};

const SEARCH_TRIALS: usize = 14;
/// The search ends when it has the highest rate to within this ratio.
const SEARCH_PRECISION: f64 = 1.05;

struct Run<'a> {
    args: &'a Args,
    client: Client,
    generators: Vec<Generator>,
    interrupted: Arc<AtomicBool>,
    setups_per_s: f64,
}

pub(crate) fn run(args: &Args, out: &mut dyn Write) -> Result<(), Error> {
    args.validate()?;
    net::raise_descriptor_limit()?;
    let (client, _own_gateway) = match &args.url {
        Some(url) => (Client::new(url, &args.credentials)?, None),
        None => {
            LocalGateway::start(&args.own_settings()).map(|own| (own.client.clone(), Some(own)))?
        }
    };
    let interrupted = watch_for_interrupt()?;
    let fleet = Fleet::new(args)?;
    note(format_args!(
        "setting up {} calls at {}",
        args.calls,
        client.url()
    ));
    let outcome = fleet
        .set_up(&client, &interrupted)
        .and_then(|(generators, setups_per_s)| {
            let mut run = Run {
                args,
                client: client.clone(),
                generators,
                interrupted,
                setups_per_s,
            };
            let report = if args.find_max {
                run.search()?
            } else {
                run.trial(args.rate())?
            };
            report.write(args.json, out)?;
            report.judge(args.max_loss)
        });
    outcome.and(if args.keep || args.url.is_none() {
        Ok(())
    } else {
        fleet.tear_down(&client)
    })
}

impl Run<'_> {
    /// Doubles the rate until packets are lost, then closes in.
    fn search(&mut self) -> Result<Report, Error> {
        let (mut best, mut too_high, mut rate) = (None::<Report>, None::<Report>, self.args.rate());
        for _ in 0..SEARCH_TRIALS {
            let (mut report, mut holds) = self.probe(rate)?;
            // One stall of a shared machine must not send the search the wrong way.
            if !holds && !self.interrupted.load(Relaxed) {
                (report, holds) = self.probe(rate)?;
            }
            *(if holds { &mut best } else { &mut too_high }) = Some(report);
            let (low, high) = (
                best.as_ref().map(|best| best.offered_rate),
                too_high.as_ref().map(|high| high.offered_rate),
            );
            rate = high
                .map_or(rate.saturating_mul(2), |high| {
                    low.unwrap_or(0).midpoint(high)
                })
                .max(1);
            if self.interrupted.load(Relaxed)
                || low
                    .zip(high)
                    .is_some_and(|(low, high)| f64::from(high) <= f64::from(low) * SEARCH_PRECISION)
            {
                break;
            }
        }
        let best = best.ok_or_else(|| {
            Error::Unexpected("packets were lost or late at every rate tried".into())
        })?;
        Ok(best.into_highest_rate(too_high.as_ref()))
    }

    /// Also says whether the gateway sustains the rate.
    fn probe(&mut self, rate: u32) -> Result<(Report, bool), Error> {
        let mut report = self.trial(rate)?;
        let holds = report.judge_rate(self.args.max_latency);
        note(format_args!(
            "{rate} packets/s: {:.4}% lost; {}",
            report.voice.loss_percent, report.verdict
        ));
        Ok((report, holds))
    }

    fn trial(&mut self, rate: u32) -> Result<Report, Error> {
        let (before, progress, start) =
            (self.client.metrics()?, Progress::default(), Instant::now());
        let share = |rate: u32| f64::from(rate) / self.args.threads as f64;
        let trial = Trial {
            rate: share(rate),
            bad_rate: share(self.args.bad_rate),
            duration: self.args.duration,
            interrupted: &self.interrupted,
            progress: &progress,
        };
        let tallies = thread::scope(|scope| {
            let threads: Vec<_> = self
                .generators
                .iter_mut()
                .map(|generator| scope.spawn(|| generator.run(&trial)))
                .collect();
            let (mut shown, interval) = (
                start,
                Duration::from_secs(if io::stderr().is_terminal() { 1 } else { 5 }),
            );
            while !threads.iter().all(|thread| thread.is_finished()) {
                thread::sleep(Duration::from_millis(100));
                if shown.elapsed() >= interval {
                    shown += interval;
                    note(format_args!(
                        "{:>4} s  {progress}",
                        start.elapsed().as_secs()
                    ));
                }
            }
            let joined = threads.into_iter().map(|thread| {
                thread
                    .join()
                    .map_err(|_| Error::Unexpected("a generator thread failed".into()))?
            });
            joined.collect::<Result<Vec<_>, Error>>()
        })?;
        let tally = tallies.into_iter().fold(Tally::default(), Tally::merged);
        Ok(Report::new(
            self.args,
            rate,
            self.setups_per_s,
            &tally,
            &before,
            &self.client.metrics()?,
        ))
    }
}

/// Progress goes to standard error, so that standard output holds only the report.
fn note(line: std::fmt::Arguments) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// The first Ctrl-C ends the run in good order, with its calls deleted. The second ends it at once.
pub(super) fn watch_for_interrupt() -> io::Result<Arc<AtomicBool>> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_io()
        .build()?;
    let interrupted = Arc::new(AtomicBool::new(false));
    let flag = interrupted.clone();
    thread::spawn(move || {
        while runtime.block_on(tokio::signal::ctrl_c()).is_ok() {
            if flag.swap(true, Relaxed) {
                std::process::exit(130);
            }
        }
    });
    Ok(interrupted)
}
