//! A simulated handset or server on real loopback sockets.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket},
    time::Duration,
};

use serde::Deserialize;
use serde_json::{Value, json};

use super::{ControlEnd, Error, NamedKey, floor_message, floor_messages};
use crate::{
    control::spec::Local,
    floor::mcpt::{Field, MessageType},
    srtp::{MAX_PACKET_LEN, PacketBuffer, Ssrc, rtcp},
};

/// Only a failure waits this long.
const TIMEOUT: Duration = Duration::from_secs(20);

/// A socket, and the gateway's port that it talks to.
#[derive(Debug)]
pub struct Line {
    pub socket: UdpSocket,
    pub address: SocketAddr,
    pub gateway: SocketAddr,
}

impl Line {
    pub fn new() -> io::Result<Self> {
        Self::on(Ipv4Addr::LOCALHOST.into())
    }

    pub fn on(ip: IpAddr) -> io::Result<Self> {
        let socket = UdpSocket::bind((ip, 0))?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        let address = socket.local_addr()?;
        Ok(Self {
            socket,
            address,
            gateway: address,
        })
    }

    pub fn send(&self, packet: &[u8]) -> io::Result<()> {
        self.socket.send_to(packet, self.gateway).map(drop)
    }

    pub fn receive(&self) -> Result<Vec<u8>, Error> {
        let mut packet = vec![0; 2 * MAX_PACKET_LEN];
        let len = self.socket.recv(&mut packet).map_err(|error| {
            Error::Unexpected(format!("no packet came to {}: {error}", self.address))
        })?;
        packet.truncate(len);
        Ok(packet)
    }

    /// What has arrived so far.
    pub fn waiting(&self) -> io::Result<Vec<Vec<u8>>> {
        self.socket.set_nonblocking(true)?;
        let packets = std::iter::from_fn(|| self.receive().ok()).collect();
        self.socket.set_nonblocking(false).map(|()| packets)
    }
}

/// What a client of Release 18 or later has beside an older one.
#[derive(Debug)]
pub struct Release18 {
    pub rtcp: Line,
    /// Its `mc_floor_ssrc`. It takes no control message with another SSRC.
    pub wanted_ssrc: Ssrc,
    /// What a controlling function has told it to talk under.
    pub audio_ssrc: Option<Ssrc>,
}

#[derive(Debug)]
pub struct Station {
    pub media: Line,
    pub floor: Line,
    pub control: ControlEnd,
    pub release18: Option<Release18>,
    key_name: String,
}

impl Station {
    pub fn new(key: &NamedKey) -> io::Result<Self> {
        Self::on(Ipv4Addr::LOCALHOST.into(), key)
    }

    pub fn on(ip: IpAddr, key: &NamedKey) -> io::Result<Self> {
        Ok(Self {
            media: Line::on(ip)?,
            floor: Line::on(ip)?,
            control: ControlEnd::new(&key.key),
            release18: None,
            key_name: key.name.clone(),
        })
    }

    /// Makes it a client of Release 18.
    pub fn upgrade(&mut self) -> io::Result<()> {
        self.release18 = Some(Release18 {
            rtcp: Line::on(self.media.address.ip())?,
            wanted_ssrc: Ssrc(rand::random()),
            audio_ssrc: None,
        });
        Ok(())
    }

    /// The socket on which it sends and receives reports.
    pub fn rtcp(&self) -> &Line {
        self.release18.as_ref().map_or(&self.media, |it| &it.rtcp)
    }

    /// Its hop in a call's document.
    pub fn hop(&self) -> Value {
        let mut hop = json!({"media": self.media.address, "floor": self.floor.address, "floor_key": self.key_name});
        if let Some(release18) = &self.release18 {
            hop["rtcp"] = json!(release18.rtcp.address);
            hop["send_ssrc"] = json!(release18.wanted_ssrc);
        }
        hop
    }

    /// Takes the gateway's addresses from its hop in a reply.
    pub fn connect(&mut self, hop: &Value) -> Result<(), Error> {
        let local = Local::deserialize(&hop["local"])
            .map_err(|_| Error::Unexpected(format!("a hop has no local addresses: {hop}")))?;
        self.media.gateway = local.media.get();
        self.floor.gateway = local.floor.get();
        if let Some(release18) = &mut self.release18 {
            release18.rtcp.gateway = local.rtcp.unwrap_or(local.media).get();
            release18.audio_ssrc = local.audio_ssrc.map(Ssrc);
            self.control.ssrc = Ssrc(local.receive_ssrc);
        }
        Ok(())
    }

    /// Sends a floor control message, and returns the packet.
    pub fn say(&mut self, kind: MessageType, fields: &[Field]) -> Result<PacketBuffer, Error> {
        let packet = self.control.seal(&floor_message(kind, fields))?;
        self.floor.send(&packet)?;
        Ok(packet)
    }

    /// Skips floor control messages up to one of this kind. Returns it as it came, and opened.
    pub fn expect(&self, kind: MessageType) -> Result<(Vec<u8>, PacketBuffer), Error> {
        loop {
            let packet = self
                .floor
                .receive()
                .map_err(|error| Error::Unexpected(format!("waiting for {kind}: {error}")))?;
            let plain = self.control.open(&packet)?;
            if let Some(release18) = &self.release18
                && rtcp::sender(&plain) != Some(release18.wanted_ssrc)
            {
                let cause = "a control message has another SSRC than was asked for";
                return Err(Error::Unexpected(cause.into()));
            }
            if floor_messages(&plain).any(|message| message.kind == kind) {
                return Ok((packet, plain));
            }
        }
    }
}
