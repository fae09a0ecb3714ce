//! The commands of `bpf(2)` that make maps, load a program and attach it to a device.

use std::{
    io,
    marker::PhantomData,
    os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd},
};

use super::assembler::Instruction;

const MAP_CREATE: u32 = 0;
const MAP_UPDATE_ELEM: u32 = 2;
const MAP_DELETE_ELEM: u32 = 3;
const PROG_LOAD: u32 = 5;
const LINK_CREATE: u32 = 28;

const PROG_TYPE_XDP: u32 = 6;
const ATTACH_TYPE_XDP: u32 = 37;

/// The kinds of map in use.
#[derive(Clone, Copy)]
pub(super) enum MapType {
    Hash = 1,
    Array = 2,
    XdpSockets = 17,
}

/// A table that the program reads. `K` and `V` are `repr(C)`, and have no padding.
pub(super) struct Map<K, V> {
    descriptor: OwnedFd,
    entries: PhantomData<fn(K, V)>,
}

#[repr(C)]
struct ElementAttributes {
    map: u32,
    padding: u32,
    key: u64,
    value: u64,
}

#[repr(C)]
struct ProgramAttributes {
    program_type: u32,
    instruction_count: u32,
    instructions: u64,
    licence: u64,
    /// The verifier's log, the kernel's version and flags.
    unused: [u32; 6],
    name: [u8; 16],
}

impl<K, V> Map<K, V> {
    pub(super) fn create(kind: MapType, capacity: u32) -> io::Result<Self> {
        let attributes = [
            kind as u32,
            size_of::<K>() as u32,
            size_of::<V>() as u32,
            capacity,
        ];
        // SAFETY: the attributes hold no pointer, and the command returns a new descriptor.
        let descriptor = unsafe { OwnedFd::from_raw_fd(bpf(MAP_CREATE, &attributes)?) };
        Ok(Self {
            descriptor,
            entries: PhantomData,
        })
    }

    pub(super) fn insert(&self, key: &K, value: &V) -> io::Result<()> {
        let attributes = self.element(key, value);
        // SAFETY: the kernel reads a key and a value of the sizes that the map was made with.
        unsafe { bpf(MAP_UPDATE_ELEM, &attributes) }.map(drop)
    }

    pub(super) fn remove(&self, key: &K) -> io::Result<()> {
        let attributes = self.element(key, std::ptr::null());
        // SAFETY: the kernel reads a key of the size that the map was made with, and no value.
        unsafe { bpf(MAP_DELETE_ELEM, &attributes) }.map(drop)
    }

    fn element(&self, key: *const K, value: *const V) -> ElementAttributes {
        ElementAttributes {
            map: self.descriptor.as_raw_fd() as u32,
            padding: 0,
            key: key as u64,
            value: value as u64,
        }
    }
}

impl<K, V> AsFd for Map<K, V> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

/// Has the kernel verify and load an XDP program.
pub(super) fn load(instructions: &[Instruction]) -> io::Result<OwnedFd> {
    let attributes = ProgramAttributes {
        program_type: PROG_TYPE_XDP,
        instruction_count: instructions.len() as u32,
        instructions: instructions.as_ptr() as u64,
        licence: c"MIT OR Apache-2.0".as_ptr() as u64,
        unused: [0; 6],
        name: *b"mcx_gateway\0\0\0\0\0",
    };
    // SAFETY: the kernel only reads the instructions and the licence, which outlive the call. The
    // command returns a new descriptor.
    Ok(unsafe { OwnedFd::from_raw_fd(bpf(PROG_LOAD, &attributes)?) })
}

/// Attaches a program to a device, for as long as the returned descriptor is open.
pub(super) fn attach(program: BorrowedFd, device_index: u32) -> io::Result<OwnedFd> {
    let attributes = [program.as_raw_fd() as u32, device_index, ATTACH_TYPE_XDP];
    // SAFETY: the attributes hold no pointer, and the command returns a new descriptor.
    Ok(unsafe { OwnedFd::from_raw_fd(bpf(LINK_CREATE, &attributes)?) })
}

/// Runs a command. The kernel takes the fields that `T` leaves out as zero.
///
/// # Safety
///
/// `attributes` must be the start of the command's part of `union bpf_attr`, and each address in it
/// must be valid for what the command does with it.
unsafe fn bpf<T>(command: u32, attributes: &T) -> io::Result<RawFd> {
    let address = std::ptr::from_ref(attributes);
    // SAFETY: `address` is readable for the size given, and the caller vouches for its contents.
    let result = unsafe { libc::syscall(libc::SYS_bpf, command, address, size_of::<T>()) };
    if result < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(result as RawFd)
}
