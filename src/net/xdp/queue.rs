//! Opens one queue of a device for one worker.
//!
//! A queue has three sockets on one range of memory, which is cut into chunks of one frame each.
//! Floor control has a receiving socket of its own, so that it never waits behind media. The sending
//! socket is kept out of `epoll`, which would otherwise hear of every frame that has left.

use std::{io, sync::Arc};

use super::{
    memory::Mapping,
    receive::{Inlet, Receiver},
    setup::{SetupError, Step, retry_while_busy},
    socket::{QueueId, RingKind, XdpSocket},
    transmit::{self, Transmitter},
};

const CHUNK_LEN: u64 = 2048;
/// Enough for the tens of milliseconds that a virtual machine can stall, at the highest rate.
const MEDIA_RING: u32 = 16_384;
const FLOOR_RING: u32 = 1024;
/// More than the two rings and the worker can hold, so that media cannot use up floor control's.
const RECEIVE_CHUNKS: u64 = (MEDIA_RING + FLOOR_RING) as u64 + 512;
const FILL_RING: u32 = 2 * MEDIA_RING;
const TRANSMIT_CHUNKS: u64 = 1024;
/// Several batches, because the kernel may be late in saying that it has taken one.
const TRANSMIT_RING: u32 = 4 * transmit::BATCH as u32;
/// Enough that the chunks run out first.
const SEND_BUFFER_BYTES: i32 = 4 << 20;

/// The two directions of a queue. `None` if the device has no queue of this number.
pub(super) fn open(queue: QueueId) -> Result<Option<(Receiver, Transmitter)>, SetupError> {
    let media = XdpSocket::new().during("opening an AF_XDP socket, which needs CAP_NET_RAW")?;
    let memory = register_memory(&media)
        .during("locking memory for frames, which needs CAP_IPC_LOCK or RLIMIT_MEMLOCK")?;
    match open_sockets(media, memory, queue) {
        Err(error) if queue.number > 0 && error.raw_os_error() == Some(libc::EINVAL) => Ok(None),
        result => result
            .map(Some)
            .during("binding to a queue, which no other program may have"),
    }
}

fn register_memory(socket: &XdpSocket) -> io::Result<Arc<Mapping>> {
    let len = ((RECEIVE_CHUNKS + TRANSMIT_CHUNKS) * CHUNK_LEN) as usize;
    let memory = Mapping::anonymous(len)?;
    let start = memory.range(0, len).ok_or(io::ErrorKind::OutOfMemory)?;
    // SAFETY: only `Receiver` fills the ring, with chunks that nothing refers to. The kernel keeps
    // hold of the pages themselves, so it does no harm if the mapping ends before the socket.
    unsafe { socket.register(start, len, CHUNK_LEN as u32) }?;
    Ok(Arc::new(memory))
}

fn open_sockets(
    media: XdpSocket,
    memory: Arc<Mapping>,
    queue: QueueId,
) -> io::Result<(Receiver, Transmitter)> {
    let mut fill = media.ring(RingKind::Fill, FILL_RING)?;
    fill.extend((0..RECEIVE_CHUNKS).map(|chunk| chunk * CHUNK_LEN));
    let completion = media.ring(RingKind::Completion, TRANSMIT_CHUNKS as u32)?;
    let media_ring = media.ring(RingKind::Receive, MEDIA_RING)?;
    retry_while_busy(|| media.bind(queue))?;

    let floor = XdpSocket::new()?;
    let floor_ring = floor.ring(RingKind::Receive, FLOOR_RING)?;
    floor.bind_beside(&media, queue)?;

    let sender = XdpSocket::new()?;
    let transmit_ring = sender.ring(RingKind::Transmit, TRANSMIT_RING)?;
    sender.raise_send_limits(TRANSMIT_RING, SEND_BUFFER_BYTES)?;
    sender.bind_beside(&media, queue)?;
    // Frames begin at different places in their chunks, to keep out of each other's cache sets.
    let chunks = RECEIVE_CHUNKS..RECEIVE_CHUNKS + TRANSMIT_CHUNKS;
    let free = chunks.map(|chunk| chunk * CHUNK_LEN + chunk / 2 % 8 * 64);

    let receiver = Receiver::new(
        memory.clone(),
        fill,
        Inlet::new(media, media_ring),
        Inlet::new(floor, floor_ring),
    );
    let transmitter = Transmitter::new(memory, sender, transmit_ring, completion, free.collect());
    Ok((receiver, transmitter))
}
