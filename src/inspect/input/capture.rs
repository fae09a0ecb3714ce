//! Reads pcap and pcapng, one record at a time.

use std::cell::Cell;
use std::io::{self, ErrorKind, Read};
use std::ops::ControlFlow;
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapReadError, PcapReader, PcapTsResolution};
use pcap_file::pcapng::blocks::{
    ENHANCED_PACKET_BLOCK, INTERFACE_DESCRIPTION_BLOCK, PACKET_BLOCK, SECTION_HEADER_BLOCK,
    SIMPLE_PACKET_BLOCK,
};
use pcap_file::pcapng::{Block, PcapNgReadError, PcapNgReader};

use crate::inspect::error::{Error, with_sources};
use crate::inspect::frame::Frame;

/// Four times the largest packet that libpcap captures.
const MAX_RECORD_LEN: usize = 1 << 20;
/// The reader keeps a section's interface descriptions in memory.
const MAX_INTERFACE_OCTETS: usize = 1 << 20;
/// The rest of pcap's link type word describes the frame check sequence.
const LINK_TYPE_MASK: u32 = 0xffff;

#[derive(Clone, Copy)]
pub(in crate::inspect) enum Format {
    Pcap,
    PcapNg,
}

type Visit<'a> = &'a mut dyn FnMut(&Frame) -> Result<ControlFlow<()>, Error>;

pub(super) fn read(format: Format, source: impl Read, visit: Visit) -> Result<(), Error> {
    let ended = Cell::new(false);
    let source = Watched {
        source,
        ended: &ended,
    };
    let mut progress = Progress {
        packets: 0,
        ended: &ended,
        visit,
    };
    match format {
        Format::Pcap => read_pcap(source, &mut progress),
        Format::PcapNg => read_pcapng(source, &mut progress),
    }
}

fn read_pcap(source: impl Read, progress: &mut Progress) -> Result<(), Error> {
    let explain = |progress: &Progress, error| match error {
        PcapReadError::Io(error) => progress.unreadable(error),
        other => progress.damaged(with_sources(&other)),
    };
    let mut reader =
        PcapReader::with_capacity(source, MAX_RECORD_LEN).map_err(|e| explain(progress, e))?;
    let header = reader.header();
    let link = DataLink::from(u32::from(header.datalink) & LINK_TYPE_MASK);
    // Raw records, because real files break the rules on snap length that the checked ones enforce.
    while let Some(record) = reader.next_raw_packet() {
        let record = record.map_err(|error| explain(progress, error))?;
        let fraction = match header.ts_resolution {
            PcapTsResolution::MicroSecond => Duration::from_micros(record.ts_frac.into()),
            PcapTsResolution::NanoSecond => Duration::from_nanos(record.ts_frac.into()),
        };
        let time = Some(Duration::from_secs(record.ts_sec.into()) + fraction);
        let flow = progress.deliver(link, time, &record.data, record.orig_len)?;
        if flow.is_break() {
            break;
        }
    }
    Ok(())
}

fn read_pcapng(source: impl Read, progress: &mut Progress) -> Result<(), Error> {
    let explain = |progress: &Progress, error| match error {
        PcapNgReadError::Io(error) => progress.unreadable(error),
        other => progress.damaged(with_sources(&other)),
    };
    let mut reader =
        PcapNgReader::with_capacity(source, MAX_RECORD_LEN).map_err(|e| explain(progress, e))?;
    let mut interface_octets = 0;
    while let Some(next) = reader.next_raw_block() {
        let (raw, state) = next.map_err(|error| explain(progress, error))?;
        match raw.type_ {
            SECTION_HEADER_BLOCK => interface_octets = 0,
            INTERFACE_DESCRIPTION_BLOCK => interface_octets += raw.initial_len as usize,
            _ => {}
        }
        if interface_octets > MAX_INTERFACE_OCTETS {
            return Err(progress.damaged("its interface descriptions exceed 1 MiB".into()));
        }
        // Other blocks stay unparsed, so that a flaw in one cannot hide the packets after it.
        if ![ENHANCED_PACKET_BLOCK, SIMPLE_PACKET_BLOCK, PACKET_BLOCK].contains(&raw.type_) {
            continue;
        }
        let block = raw.try_into_block(state);
        let (interface, time, data, original_len) = match block {
            Ok(Block::EnhancedPacket(p)) => {
                (p.interface_id, Some(p.timestamp), p.data, p.original_len)
            }
            Ok(Block::Packet(p)) => {
                let interface = p.interface_id.into();
                (interface, Some(p.timestamp), p.data, p.original_len)
            }
            Ok(Block::SimplePacket(p)) => (0, None, p.data, p.original_len),
            Ok(_) => continue,
            Err(error) => return Err(progress.damaged(with_sources(&error))),
        };
        let Some(interface) = state.interfaces().get(interface as usize) else {
            return Err(progress.damaged("a packet names an undescribed interface".into()));
        };
        let flow = progress.deliver(interface.linktype, time, &data, original_len)?;
        if flow.is_break() {
            break;
        }
    }
    Ok(())
}

struct Progress<'a> {
    packets: u64,
    ended: &'a Cell<bool>,
    visit: Visit<'a>,
}

impl Progress<'_> {
    fn deliver(
        &mut self,
        link: DataLink,
        time: Option<Duration>,
        data: &[u8],
        original_len: u32,
    ) -> Result<ControlFlow<()>, Error> {
        self.packets += 1;
        (self.visit)(&Frame {
            number: self.packets,
            time,
            link,
            data,
            original_len: original_len.max(data.len() as u32),
            made_up_headers: false,
        })
    }

    /// The library reports a record that outgrows its buffer as the end of the file.
    fn unreadable(&self, error: io::Error) -> Error {
        match error.kind() {
            ErrorKind::UnexpectedEof if self.ended.get() => Error::Truncated {
                packets: self.packets,
            },
            ErrorKind::UnexpectedEof => self.damaged("a record claims more than 1 MiB".into()),
            _ => Error::Read(error),
        }
    }

    fn damaged(&self, cause: String) -> Error {
        Error::Damaged {
            packets: self.packets,
            cause,
        }
    }
}

/// Notes when its source has really ended.
struct Watched<'a, R> {
    source: R,
    ended: &'a Cell<bool>,
}

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.source.read(buffer)?;
        self.ended.set(len == 0);
        Ok(len)
    }
}
