//! Writes the decrypted capture. It is always pcapng, which can mix link types.

use std::fs::{self, File, Metadata};
use std::io::{BufWriter, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use foldhash::HashMap;
use pcap_file::DataLink;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::{PcapNgWriteError, PcapNgWriter};

use super::Args;
use super::error::{Error, with_sources};
use super::frame::{Frame, Udp};
use crate::mbms::mb2u::InnerPacket;

/// The file holds what was secret, so only its owner may read it.
const MODE: u32 = 0o600;

pub(super) struct DecryptedCapture {
    path: PathBuf,
    writer: PcapNgWriter<BufWriter<File>>,
    /// One interface for each link type.
    interfaces: HashMap<u32, u32>,
}

impl DecryptedCapture {
    /// `None` without `--write`.
    pub(super) fn create(args: &Args) -> Result<Option<Self>, Error> {
        let Some(path) = args.write.as_deref() else {
            return Ok(None);
        };
        refuse_clash(path, args)?;
        let mut options = File::options();
        options.write(true).create(true).truncate(true).mode(MODE);
        let file = options.open(path).map_err(|error| failed(path, &error))?;
        let writer = PcapNgWriter::new(BufWriter::new(file));
        Ok(Some(Self {
            path: path.into(),
            writer: writer.map_err(|error| failed(path, &error))?,
            interfaces: HashMap::default(),
        }))
    }

    /// Without a decrypted payload the frame is copied as it is, so packet numbers stay the same.
    pub(super) fn add(&mut self, frame: &Frame, decrypted: Option<&[u8]>) -> Result<(), Error> {
        let rebuilt = decrypted.and_then(|payload| rebuild(frame, payload));
        let (data, original_len) = match &rebuilt {
            Some(data) => (&data[..], data.len() as u32),
            None => (frame.data, frame.original_len),
        };
        let written = self.interface(frame.link).and_then(|interface_id| {
            self.writer.write_pcapng_block(EnhancedPacketBlock {
                interface_id,
                timestamp: frame.time.unwrap_or_default(),
                original_len,
                data: data.into(),
                options: Vec::new(),
            })
        });
        written.map(drop).map_err(|e| failed(&self.path, &e))
    }

    pub(super) fn finish(mut self) -> Result<(), Error> {
        let flushed = self.writer.get_mut().flush();
        flushed.map_err(|error| failed(&self.path, &error))
    }

    fn interface(&mut self, link: DataLink) -> Result<u32, PcapNgWriteError> {
        let next = self.interfaces.len() as u32;
        let id = *self.interfaces.entry(link.into()).or_insert(next);
        if id == next {
            let resolution = InterfaceDescriptionOption::IfTsResol(InterfaceTsResolution::NANO);
            self.writer.write_pcapng_block(InterfaceDescriptionBlock {
                linktype: link,
                snaplen: 0,
                options: vec![resolution],
            })?;
        }
        Ok(id)
    }
}

fn rebuild(frame: &Frame, payload: &[u8]) -> Option<Vec<u8>> {
    let outer = Udp::in_frame(frame.link, frame.data).ok()?;
    if InnerPacket::parse(outer.payload).is_none() {
        return Some(outer.with_payload(payload));
    }
    let inner = Udp::in_frame(DataLink::RAW, outer.payload).ok()?;
    Some(outer.with_payload(&inner.with_payload(payload)))
}

/// Creating the file would destroy an input that is the same file under any name.
fn refuse_clash(path: &Path, args: &Args) -> Result<(), Error> {
    if path == "-" {
        return Err(Error::WriteTarget("standard output"));
    }
    let identity = |path: &Path| {
        let file = fs::metadata(path).ok().filter(Metadata::is_file)?;
        Some((file.dev(), file.ino()))
    };
    let Some(target) = identity(path) else {
        return Ok(());
    };
    let input = args.input_file().unwrap_or(Path::new("/dev/stdin"));
    if identity(input) == Some(target) {
        return Err(Error::WriteTarget("the input"));
    }
    if args.keys_file.as_deref().and_then(identity) == Some(target) {
        return Err(Error::WriteTarget("the keys file"));
    }
    Ok(())
}

fn failed(path: &Path, error: &dyn std::error::Error) -> Error {
    Error::Write {
        path: path.into(),
        cause: with_sources(error),
    }
}
