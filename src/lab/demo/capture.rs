//! A capture of the demo's packets, and a file of their keys, to try `inspect` on.

use std::{
    fmt::Write as _,
    fs::File,
    io,
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use pcap_file::{
    DataLink,
    pcapng::{
        PcapNgWriter,
        blocks::{
            enhanced_packet::EnhancedPacketBlock, interface_description::InterfaceDescriptionBlock,
        },
    },
};

use crate::{
    lab::{Error, NamedKey},
    mbms::mb2u::InnerPacket,
    net,
};

/// The packets that the handsets have sent and received, as IP packets with their times.
#[derive(Default)]
pub(super) struct Capture {
    packets: Vec<(Duration, Vec<u8>)>,
    keys: String,
}

impl Capture {
    pub(super) fn add_packet(
        &mut self,
        source: SocketAddr,
        destination: SocketAddr,
        payload: &[u8],
    ) {
        let packet = InnerPacket {
            source,
            destination,
            traffic_class: 0,
            ttl: 64,
        };
        if let Some(headers) = packet.headers(payload) {
            self.packets
                .push((net::now().wall, [&headers, payload].concat()));
        }
    }

    pub(super) fn add_key(&mut self, key: &NamedKey) {
        let document = key.document();
        let (id, secret, rand) = (&document["id"], &document["key"], &document["rand"]);
        let name = &key.name;
        let _ = write!(
            self.keys,
            "[keys.{name}]\nid = {id}\nkey = {secret}\nrand = {rand}\n\n"
        );
    }

    /// Writes the packets to `path` and the keys beside them. Returns the keys' path.
    pub(super) fn write(&self, path: &Path) -> Result<PathBuf, Error> {
        let failed =
            |path: &Path, cause| Error::Input(format!("cannot write {}: {cause}", path.display()));
        self.write_packets(path)
            .map_err(|cause| failed(path, cause))?;
        let keys = path.with_extension("keys.toml");
        std::fs::write(&keys, &self.keys).map_err(|cause| failed(&keys, cause))?;
        Ok(keys)
    }

    fn write_packets(&self, path: &Path) -> io::Result<()> {
        let mut writer = PcapNgWriter::new(File::create(path)?).map_err(io::Error::other)?;
        let interface = InterfaceDescriptionBlock {
            linktype: DataLink::RAW,
            snaplen: 0,
            options: Vec::new(),
        };
        writer
            .write_pcapng_block(interface)
            .map_err(io::Error::other)?;
        for (time, packet) in &self.packets {
            let block = EnhancedPacketBlock {
                interface_id: 0,
                // The interface's resolution is the default, a microsecond.
                timestamp: Duration::from_micros(time.as_micros() as u64),
                original_len: packet.len() as u32,
                data: packet.into(),
                options: Vec::new(),
            };
            writer.write_pcapng_block(block).map_err(io::Error::other)?;
        }
        Ok(())
    }
}
