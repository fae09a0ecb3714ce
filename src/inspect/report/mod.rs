//! Prints records and their summary, as text or as JSON lines.

mod record;
mod summary;
mod text;

use std::collections::BTreeMap;
use std::io::{self, BufWriter, ErrorKind, Write};

use serde::Serialize;

pub(super) use record::{Diagnosis, Path, Protection, Record, RtcpHeader, RtpHeader, Status};

use super::{Args, Error, Show};
use summary::Summary;

type Out<'a> = BufWriter<&'a mut dyn Write>;

pub(super) struct Report<'a> {
    /// `None` once the reader has closed the pipe.
    out: Option<Out<'a>>,
    json: bool,
    show: Show,
    /// The capture may still be running, so each record is shown at once.
    live: bool,
    summary: Summary,
}

impl<'a> Report<'a> {
    pub(super) fn new(args: &Args, out: &'a mut dyn Write) -> Self {
        Self {
            out: Some(BufWriter::new(out)),
            json: args.json,
            show: args.show,
            live: !args.input_file().is_some_and(|path| path.is_file()),
            summary: Summary::default(),
        }
    }

    pub(super) fn add(&mut self, record: &Record) -> Result<(), Error> {
        self.summary.count(record);
        let shown = match self.show {
            Show::All => true,
            Show::Control => record.rtcp.is_some() || record.status == Status::Stun,
            Show::Problems => record.is_problem(),
            Show::Summary => false,
        };
        match (shown, self.json) {
            (false, _) => Ok(()),
            (true, true) => self.print(|out| json_line(out, record)),
            (true, false) => self.print(|out| text::record(out, record)),
        }
    }

    pub(super) fn is_closed(&self) -> bool {
        self.out.is_none()
    }

    pub(super) fn finish(mut self) -> Result<(), Error> {
        let summary = std::mem::take(&mut self.summary);
        self.live = true;
        if self.json {
            self.print(|out| json_line(out, &BTreeMap::from([("summary", &summary)])))
        } else {
            self.print(|out| text::summary(out, &summary))
        }
    }

    fn print(&mut self, write: impl FnOnce(&mut Out<'a>) -> io::Result<()>) -> Result<(), Error> {
        let Some(out) = &mut self.out else {
            return Ok(());
        };
        match write(out).and_then(|()| if self.live { out.flush() } else { Ok(()) }) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {
                self.out = None;
                Ok(())
            }
            result => result.map_err(Error::Print),
        }
    }
}

fn json_line(out: &mut Out, value: &impl Serialize) -> io::Result<()> {
    value.serialize(&mut serde_json::Serializer::with_formatter(
        &mut *out, AsciiOnly,
    ))?;
    writeln!(out)
}

/// JSON lets C1 controls and direction overrides through, and terminals act on them.
struct AsciiOnly;

impl serde_json::ser::Formatter for AsciiOnly {
    fn write_string_fragment<W>(&mut self, out: &mut W, fragment: &str) -> io::Result<()>
    where
        W: ?Sized + Write,
    {
        fragment.encode_utf16().try_for_each(|unit| match unit {
            0x20..=0x7e => out.write_all(&[unit as u8]),
            _ => write!(out, "\\u{unit:04x}"),
        })
    }
}
