//! An assembler for the few eBPF instructions that the XDP program needs (RFC 9669).

use std::os::fd::{AsRawFd, BorrowedFd};

// Instruction classes.
const LD: u8 = 0x00;
const LDX: u8 = 0x01;
const STX: u8 = 0x03;
const JMP: u8 = 0x05;
const ALU64: u8 = 0x07;

const MODE_MEMORY: u8 = 0x60;
const SOURCE_REGISTER: u8 = 0x08;
/// In the place of a source register, this says that the immediate value is a map's descriptor.
const PSEUDO_MAP_FD: u8 = 1;

/// One instruction, as the kernel reads it.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Instruction {
    opcode: u8,
    registers: u8,
    offset: i16,
    immediate: i32,
}

/// A register. A call takes its arguments in R1 to R5, destroys them, and returns in R0.
#[derive(Clone, Copy)]
pub(super) enum Register {
    R0 = 0,
    R1 = 1,
    R2 = 2,
    R3 = 3,
    R4 = 4,
    R6 = 6,
    R7 = 7,
    R8 = 8,
    R9 = 9,
    /// Points just above the stack.
    FramePointer = 10,
}

/// The second operand of an instruction.
#[derive(Clone, Copy)]
pub(super) enum Operand {
    Register(Register),
    Immediate(i32),
}

impl From<Register> for Operand {
    fn from(register: Register) -> Self {
        Self::Register(register)
    }
}

impl From<i32> for Operand {
    fn from(value: i32) -> Self {
        Self::Immediate(value)
    }
}

/// The width of a load or a store.
#[derive(Clone, Copy)]
pub(super) enum Width {
    U8 = 0x10,
    U16 = 0x08,
    U32 = 0x00,
    U64 = 0x18,
}

/// An unsigned comparison.
#[derive(Clone, Copy)]
pub(super) enum Condition {
    Equal = 0x10,
    Above = 0x20,
    AtLeast = 0x30,
    HasAnyBitOf = 0x40,
    NotEqual = 0x50,
    AtMost = 0xb0,
}

/// A function of the kernel, by its number in `linux/bpf.h`.
#[derive(Clone, Copy)]
pub(super) enum Helper {
    MapLookup = 1,
    MonotonicNanoseconds = 5,
    RedirectMap = 51,
}

/// A place further on in the program.
#[derive(Default)]
pub(super) struct Label {
    /// The positions of the jumps to it.
    jumps: Vec<usize>,
}

/// A program that is being written. It can jump only forwards.
#[derive(Default)]
pub(super) struct Assembler {
    instructions: Vec<Instruction>,
}

impl Assembler {
    pub(super) fn set(&mut self, target: Register, value: impl Into<Operand>) {
        self.operate(ALU64 | 0xb0, target, value.into());
    }

    pub(super) fn add(&mut self, target: Register, value: impl Into<Operand>) {
        self.operate(ALU64, target, value.into());
    }

    pub(super) fn and(&mut self, target: Register, value: impl Into<Operand>) {
        self.operate(ALU64 | 0x50, target, value.into());
    }

    /// Sets `target` to `base + offset`.
    pub(super) fn set_address(&mut self, target: Register, base: Register, offset: i16) {
        self.set(target, base);
        self.add(target, i32::from(offset));
    }

    /// Sets `target` to a map. The instruction takes two places.
    pub(super) fn set_map(&mut self, target: Register, map: BorrowedFd) {
        let opcode = LD | Width::U64 as u8;
        self.emit(opcode, target as u8, PSEUDO_MAP_FD, 0, map.as_raw_fd());
        self.emit(0, 0, 0, 0, 0);
    }

    pub(super) fn load(&mut self, width: Width, target: Register, base: Register, offset: i16) {
        let opcode = LDX | MODE_MEMORY | width as u8;
        self.emit(opcode, target as u8, base as u8, offset, 0);
    }

    pub(super) fn store(&mut self, width: Width, base: Register, offset: i16, value: Register) {
        let opcode = STX | MODE_MEMORY | width as u8;
        self.emit(opcode, base as u8, value as u8, offset, 0);
    }

    pub(super) fn jump_if(
        &mut self,
        left: Register,
        condition: Condition,
        right: impl Into<Operand>,
        label: &mut Label,
    ) {
        label.jumps.push(self.instructions.len());
        self.operate(JMP | condition as u8, left, right.into());
    }

    pub(super) fn jump(&mut self, label: &mut Label) {
        label.jumps.push(self.instructions.len());
        self.emit(JMP, 0, 0, 0, 0);
    }

    /// Has the jumps to `label` lead to the next instruction.
    pub(super) fn place(&mut self, label: Label) {
        let here = self.instructions.len();
        for jump in label.jumps {
            self.instructions[jump].offset = (here - jump - 1) as i16;
        }
    }

    pub(super) fn call(&mut self, helper: Helper) {
        self.emit(JMP | 0x80, 0, 0, 0, helper as i32);
    }

    pub(super) fn exit_with(&mut self, result: i32) {
        self.set(Register::R0, result);
        self.emit(JMP | 0x90, 0, 0, 0, 0);
    }

    pub(super) fn finish(self) -> Vec<Instruction> {
        self.instructions
    }

    fn operate(&mut self, opcode: u8, target: Register, operand: Operand) {
        match operand {
            Operand::Register(source) => {
                self.emit(opcode | SOURCE_REGISTER, target as u8, source as u8, 0, 0);
            }
            Operand::Immediate(value) => self.emit(opcode, target as u8, 0, 0, value),
        }
    }

    fn emit(&mut self, opcode: u8, target: u8, source: u8, offset: i16, immediate: i32) {
        let registers = if cfg!(target_endian = "little") {
            source << 4 | target
        } else {
            target << 4 | source
        };
        self.instructions.push(Instruction {
            opcode,
            registers,
            offset,
            immediate,
        });
    }
}
