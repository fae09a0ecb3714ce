//! What the demo's scenes share: the gateway, and the telling.

use std::{
    fmt::Display,
    io::Write,
    time::{Duration, Instant},
};

use super::capture::Capture;
use crate::{
    client::Client,
    floor::mcpt::{Field, MessageType},
    keys::Purpose,
    lab::{EMPTY_REPORT, Error, Line, NamedKey, Station, Voice, describe_floor},
};

const TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Stage<'a> {
    pub api: &'a Client,
    out: &'a mut dyn Write,
    scenes: usize,
    pub capture: Capture,
}

/// A station with a name to be called by.
pub(super) struct Actor {
    pub name: &'static str,
    pub key: NamedKey,
    pub station: Station,
}

impl Actor {
    pub(super) fn new(name: &'static str, key: NamedKey) -> Result<Self, Error> {
        Ok(Self {
            name,
            station: Station::new(&key)?,
            key,
        })
    }

    /// One that negotiates its SSRCs and has an RTCP port.
    pub(super) fn of_release18(name: &'static str, key: NamedKey) -> Result<Self, Error> {
        let mut actor = Self::new(name, key)?;
        actor.station.upgrade()?;
        Ok(actor)
    }

    /// Its voice in a group, under the SSRC that it has been given, if any.
    pub(super) fn voice(&self, gmk: &NamedKey) -> Voice {
        let mut voice = Voice::in_group(&gmk.key, &self.user());
        let given = self.station.release18.as_ref().and_then(|it| it.audio_ssrc);
        voice.ssrc = given.unwrap_or(voice.ssrc);
        voice
    }

    pub(super) fn user(&self) -> String {
        format!("sip:{}@example.org", self.name)
    }
}

impl<'a> Stage<'a> {
    pub(super) fn new(api: &'a Client, out: &'a mut dyn Write) -> Self {
        Self {
            api,
            out,
            scenes: 0,
            capture: Capture::default(),
        }
    }

    pub(super) fn scene(&mut self, title: &str) -> Result<(), Error> {
        self.scenes += 1;
        Ok(writeln!(self.out, "\n{}. {title}", self.scenes)?)
    }

    pub(super) fn tell(&mut self, who: &str, what: impl Display) -> Result<(), Error> {
        Ok(writeln!(self.out, "   {who:<9} {what}")?)
    }

    /// Makes a key and gives it to the gateway.
    pub(super) fn key(&mut self, name: &str, purpose: Purpose) -> Result<NamedKey, Error> {
        let key = NamedKey::generate(name, purpose);
        self.api.put(&key.path(), &key.document())?;
        self.capture.add_key(&key);
        self.tell(
            "API",
            format_args!("key {name}: {purpose} with ID {}", key.key.id),
        )?;
        Ok(key)
    }

    /// Returns the packet.
    pub(super) fn say(
        &mut self,
        actor: &mut Actor,
        kind: MessageType,
        fields: &[Field],
    ) -> Result<Vec<u8>, Error> {
        let packet = actor.station.say(kind, fields)?.to_vec();
        self.note_sent(&actor.station.floor, &packet);
        self.tell_control(actor, "sends", &packet)?;
        Ok(packet)
    }

    pub(super) fn expect(&mut self, actor: &Actor, kind: MessageType) -> Result<(), Error> {
        let (packet, _) = actor.station.expect(kind)?;
        self.note_received(&actor.station.floor, &packet);
        self.tell_control(actor, "reads", &packet)
    }

    /// Returns the packet.
    pub(super) fn speak(
        &mut self,
        actor: &Actor,
        voice: &mut Voice,
        words: &str,
    ) -> Result<Vec<u8>, Error> {
        let packet = voice.speak(words.as_bytes())?.to_vec();
        actor.station.media.send(&packet)?;
        self.note_sent(&actor.station.media, &packet);
        self.tell(
            actor.name,
            format_args!(
                "says {words:?}  [SRTP, MKI {}, {} octets]",
                voice.mki,
                packet.len()
            ),
        )?;
        Ok(packet)
    }

    /// Sends a report from one RTCP socket, and expects it at the other.
    pub(super) fn report(&mut self, from: &mut Actor, to: &Actor) -> Result<(), Error> {
        let packet = from.station.control.seal(&EMPTY_REPORT)?;
        let line = from.station.rtcp();
        line.send(&packet)?;
        self.note_sent(line, &packet);
        self.tell(
            from.name,
            format_args!("sends an RTCP report to {}", line.gateway),
        )?;
        to.station.control.open(&to.station.rtcp().receive()?)?;
        self.tell(to.name, format_args!("reads the report  [{}]", to.key.name))
    }

    /// Expects the very octets of `sent`.
    pub(super) fn listen(
        &mut self,
        actor: &Actor,
        voice: &Voice,
        sent: &[u8],
    ) -> Result<(), Error> {
        let packet = actor.station.media.receive()?;
        self.note_received(&actor.station.media, &packet);
        self.heard(actor.name, packet, voice, sent)
    }

    pub(super) fn heard(
        &mut self,
        who: &str,
        mut packet: Vec<u8>,
        voice: &Voice,
        sent: &[u8],
    ) -> Result<(), Error> {
        if packet != sent {
            return Err(Error::Unexpected(format!(
                "{who} got {} instead of the voice packet that was sent",
                hex::encode(packet)
            )));
        }
        self.tell(
            who,
            format_args!(
                "hears {:?}  [the same octets, end to end]",
                String::from_utf8_lossy(voice.hear(&mut packet)?)
            ),
        )
    }

    /// Sends a packet, and waits for the gateway to count it as refused.
    pub(super) fn refuse(
        &mut self,
        line: &Line,
        packet: &[u8],
        what: &str,
        reason: &str,
    ) -> Result<(), Error> {
        let series = format!("mcx_packets_dropped_total{{reason=\"{reason}\"}}");
        let (before, deadline) = (
            self.api.metrics()?.remove(&series),
            Instant::now() + TIMEOUT,
        );
        line.send(packet)?;
        self.note_sent(line, packet);
        while self.api.metrics()?.remove(&series) == before {
            if Instant::now() > deadline {
                return Err(Error::Unexpected(format!(
                    "{what} was not refused as {reason}"
                )));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        self.tell("gateway", format_args!("refuses {what}: {reason}"))
    }

    pub(super) fn count_packets(&mut self) -> Result<(), Error> {
        self.scene("What /metrics has counted")?;
        let metrics = self.api.metrics()?;
        let mut counted = metrics
            .iter()
            .filter(|(series, value)| series.starts_with("mcx_packets_") && **value > 0.0);
        Ok(counted.try_for_each(|(series, value)| writeln!(self.out, "   {series} {value}"))?)
    }

    fn note_sent(&mut self, line: &Line, packet: &[u8]) {
        self.capture.add_packet(line.address, line.gateway, packet);
    }

    fn note_received(&mut self, line: &Line, packet: &[u8]) {
        self.capture.add_packet(line.gateway, line.address, packet);
    }

    fn tell_control(&mut self, actor: &Actor, verb: &str, packet: &[u8]) -> Result<(), Error> {
        let control = &actor.station.control;
        let sealed = control.trailer(packet)?;
        let protection = format!(
            "[{}, MKI {}, SSRC {:08x}, index {}]",
            actor.key.name,
            sealed.mki,
            sealed.ssrc.0,
            sealed.index.get()
        );
        self.tell(
            actor.name,
            format_args!(
                "{verb} {}  {protection}",
                describe_floor(&control.open(packet)?)
            ),
        )
    }
}
