//! `handset`: one simulated handset that joins a call on a running gateway, talks and listens.

mod audio;
mod listener;
mod membership;
mod talker;

use std::{
    io::Write,
    net::IpAddr,
    path::PathBuf,
    sync::atomic::Ordering::Relaxed,
    thread,
    time::{Duration, Instant},
};

use audio::Recording;
use listener::Listener;
use membership::Membership;
use talker::Talker;

use super::{
    EMPTY_REPORT, Error, Station, describe_floor, floor_messages, load::watch_for_interrupt,
};
use crate::{client::Client, floor::mcpt::MessageType};

const POLL: Duration = Duration::from_millis(2);
const REPORT_INTERVAL: Duration = Duration::from_secs(5);
const TONE_LENGTH: Duration = Duration::from_secs(2);
/// Floor control is served first, so Floor Idle can overtake the last of the voice.
const LINGER: Duration = Duration::from_millis(300);

const EXAMPLES: &str = "\
Examples:
  mcx-gateway handset yard --user bob --record heard.wav &
  mcx-gateway handset yard --user alice --tone";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The call to join. If it is not there, it is made, and ends when its last member leaves
    call: String,
    /// The user's MCPTT ID. A bare name stands for sip:NAME@example.org
    #[arg(long, default_value = "handset", value_name = "URI")]
    user: String,
    /// Take the floor and send this WAV file
    #[arg(long, value_name = "FILE", conflicts_with = "tone")]
    send: Option<PathBuf>,
    /// Take the floor and send a tone of this pitch, for 2 s or for --duration
    #[arg(long, value_name = "HERTZ", num_args = 0..=1, default_missing_value = "440", value_parser = clap::value_parser!(u32).range(20..=3400))]
    tone: Option<u32>,
    /// Write what is heard to this WAV file
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// Stay for this long [default: until its own talk burst has ended, or the first that it hears]
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u64).range(1..=86_400))]
    duration: Option<u64>,
    /// Give up if the floor is not granted, or nobody talks, within this long
    #[arg(long, default_value = "30", value_name = "SECONDS", value_parser = clap::value_parser!(u64).range(1..=86_400))]
    wait: u64,
    /// The priority of its floor requests
    #[arg(long, default_value = "0")]
    priority: u8,
    /// A TOML file with the call's GMK in a table keys.NAME [default: a key that follows from the API's token]
    #[arg(long, value_name = "FILE")]
    keys: Option<PathBuf>,
    /// The address of its sockets [default: the one from which the API is reached]
    #[arg(long, value_name = "IP")]
    bind: Option<IpAddr>,
    /// The gateway's interface for it, from [network.interfaces]
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
}

/// A handset in a call.
struct Handset<'a> {
    station: Station,
    talker: Option<Talker>,
    listener: Listener,
    /// The last floor control message, in words. Repeats of it are not shown.
    last_shown: Option<String>,
    /// When the floor went idle after voice had been heard.
    burst_ended: Option<Instant>,
    name: &'a str,
    out: &'a mut dyn Write,
}

pub(crate) fn run(api: &Client, args: &Args, out: &mut dyn Write) -> Result<(), Error> {
    let duration = args.duration.map(Duration::from_secs);
    let sound = match (&args.send, args.tone) {
        (Some(path), _) => Some(audio::read_wav(path)?),
        (None, Some(hertz)) => Some(audio::tone(hertz, duration.unwrap_or(TONE_LENGTH))),
        (None, None) => None,
    };
    if args.record.is_some() && args.record == args.send {
        return Err(Error::Input("--record would overwrite --send".into()));
    }
    let interrupted = watch_for_interrupt()?;
    let mut membership = Membership::new(api);
    let ip = args.bind.map_or_else(|| api.own_address(), Ok)?;
    let joined = membership.join(args, ip)?;
    let recording = args.record.as_deref().map(Recording::create).transpose()?;
    let talker = sound.map(|sound| Talker::new(&joined, sound, args.priority));
    let mut handset = Handset {
        talker: talker.transpose()?,
        listener: Listener::new(joined.gmk.key, recording),
        station: joined.station,
        last_shown: None,
        burst_ended: None,
        name: &args.user,
        out,
    };
    let media = handset.station.media.gateway;
    let floor = handset.station.floor.gateway;
    handset.tell(format_args!(
        "has joined {:?}: voice to {media} under {}, floor control to {floor}",
        args.call, joined.gmk.name
    ))?;
    let wait = Duration::from_secs(args.wait);
    handset.stay(duration, wait, || interrupted.load(Relaxed))?;
    handset.finish(args)
}

impl Handset<'_> {
    fn stay(
        &mut self,
        duration: Option<Duration>,
        wait: Duration,
        is_interrupted: impl Fn() -> bool,
    ) -> Result<(), Error> {
        // Behind NAT, the gateway learns the floor control address from a message, and answers it.
        if self.talker.is_none() {
            self.station.say(MessageType::Release, &[])?;
        }
        let start = Instant::now();
        let mut report_due = start;
        while !is_interrupted() {
            let now = Instant::now();
            self.receive(now)?;
            if let Some(talker) = &mut self.talker {
                talker.tick(&mut self.station, now)?;
            }
            if now >= report_due {
                self.report()?;
                report_due = now + REPORT_INTERVAL;
            }
            let has_waited = now >= start + wait;
            let has_stayed = duration.map(|duration| now >= start + duration);
            let is_over = match (&self.talker, has_stayed) {
                (Some(talker), _) if talker.is_waiting() => has_waited,
                (Some(talker), _) => talker.is_done() && has_stayed != Some(false),
                (None, Some(has_stayed)) => has_stayed,
                (None, None) if self.listener.heard == 0 => has_waited,
                (None, None) => self.burst_ended.is_some_and(|at| now >= at + LINGER),
            };
            if is_over {
                break;
            }
            thread::sleep(POLL);
        }
        Ok(())
    }

    fn receive(&mut self, now: Instant) -> Result<(), Error> {
        for mut packet in self.station.media.waiting()? {
            self.listener.receive(&mut packet)?;
        }
        for packet in self.station.floor.waiting()? {
            let Ok(plain) = self.station.control.open(&packet) else {
                continue;
            };
            for message in floor_messages(&plain) {
                if let Some(talker) = &mut self.talker {
                    talker.receive(&message, now);
                }
                if message.kind == MessageType::Idle && self.listener.heard > 0 {
                    self.burst_ended.get_or_insert(now);
                }
            }
            let words = describe_floor(&plain);
            if !words.is_empty() && self.last_shown.as_ref() != Some(&words) {
                self.tell(format_args!("reads {}", words.escape_debug()))?;
                self.last_shown = Some(words);
            }
        }
        Ok(())
    }

    /// The report from the media socket opens the way for voice through a NAT.
    fn report(&mut self) -> Result<(), Error> {
        let control = &mut self.station.control;
        let [first, second] = [(); 2].map(|()| control.seal(&EMPTY_REPORT));
        self.station.media.send(&first?)?;
        Ok(self.station.rtcp().send(&second?)?)
    }

    /// Says what was sent and heard. It is an error if the handset did not do what it came for.
    fn finish(mut self, args: &Args) -> Result<(), Error> {
        let Listener {
            heard,
            lost,
            refused,
            ..
        } = self.listener;
        let talker = self.talker.take();
        if let Some(talker) = &talker {
            self.tell(format_args!(
                "has sent {} voice packets",
                talker.packets_sent
            ))?;
        }
        if talker.is_none() || heard + refused > 0 {
            self.tell(format_args!(
                "has heard {heard} voice packets; {lost} were lost, and {refused} did not decrypt"
            ))?;
        }
        if let Some((recording, path)) = self.listener.recording.take().zip(args.record.as_ref()) {
            let seconds = recording.finish()?.as_secs_f32();
            self.tell(format_args!(
                "has written {seconds:.1} s to {}",
                path.display()
            ))?;
        }
        let fault = match talker {
            _ if self.last_shown.is_none() && heard == 0 => {
                "no floor control message came; check that UDP passes both ways, and network.advertise"
            }
            Some(talker) if talker.is_waiting() => "the floor was not granted",
            Some(talker) if talker.was_revoked => "the floor was revoked before the end",
            None if heard == 0 && refused > 0 => "the voice is under another group key",
            None if heard == 0 => "no voice came",
            _ => return Ok(()),
        };
        Err(Error::Unexpected(fault.into()))
    }

    fn tell(&mut self, what: std::fmt::Arguments) -> Result<(), Error> {
        // One write, because two handsets often share a terminal.
        let line = format!("{} {what}\n", self.name);
        Ok(self.out.write_all(line.as_bytes())?)
    }
}
