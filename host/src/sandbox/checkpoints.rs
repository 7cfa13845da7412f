//! Adding checks of the time limit to long stretches of a policy's code, before it is compiled.
//!
//! Wasmtime checks in loops and on entering a function, but not on returning from one. A deep recursion
//! with much code after its call could compute for minutes on its way back out. An empty loop is a check.

use anyhow::{Context, Result, ensure};
use wasm_encoder::Encode;
use wasmparser::{BinaryReader, FunctionBody, Operator, Parser};

/// The most instructions between two checks, within one function.
pub const DISTANCE: u32 = 256;
/// The same after a call, since a return checks nothing, and 65,536 of them can follow each other.
pub const AFTER_CALL: u32 = 16;
const EMPTY_LOOP: [u8; 3] = [0x03, 0x40, 0x0b];
const HEADER_BYTES: usize = 8;
const MAX_NESTING: usize = 100;
// The ids of sections.
const CORE_MODULE: u8 = 1;
const COMPONENT: u8 = 4;
const CODE: u8 = 10;

/// The same module or component, with its checks.
pub fn add(wasm: &[u8]) -> Result<Vec<u8>> {
    to_sections(wasm, 0)
}

fn to_sections(wasm: &[u8], depth: usize) -> Result<Vec<u8>> {
    ensure!(depth < MAX_NESTING, "its components are nested more than {MAX_NESTING} deep");
    let mut reader = BinaryReader::new(wasm, 0);
    let mut checked = reader.read_bytes(HEADER_BYTES)?.to_vec();
    while !reader.eof() {
        let (id, section) = (reader.read_u8()?, sized(&mut reader)?);
        checked.push(id);
        match (Parser::is_component(wasm), id) {
            (true, CORE_MODULE | COMPONENT) => to_sections(section, depth + 1)?.encode(&mut checked),
            (false, CODE) => to_functions(section)?.encode(&mut checked),
            _ => section.encode(&mut checked),
        }
    }
    Ok(checked)
}

fn sized<'a>(reader: &mut BinaryReader<'a>) -> Result<&'a [u8]> {
    let size = reader.read_var_u32()?;
    Ok(reader.read_bytes(size as usize)?)
}

fn to_functions(section: &[u8]) -> Result<Vec<u8>> {
    let (mut reader, mut checked) = (BinaryReader::new(section, 0), Vec::with_capacity(section.len()));
    let count = reader.read_var_u32()?;
    count.encode(&mut checked);
    for _ in 0..count {
        to_function(sized(&mut reader)?)?.encode(&mut checked);
    }
    ensure!(reader.eof(), "a code section is longer than its functions");
    Ok(checked)
}

/// For an open block, the most instructions since a check on any way that leaves out the rest of it.
#[derive(Clone, Copy, Default)]
struct Block {
    by_branch: u32,
    /// Round an `if`, until its `else`.
    by_condition: u32,
}

fn to_function(body: &[u8]) -> Result<Vec<u8>> {
    let mut operators = FunctionBody::new(BinaryReader::new(body, 0)).get_operators_reader()?;
    let (mut checked, mut copied) = (Vec::with_capacity(body.len()), 0);
    // `since` is the most instructions since a check, on any way to this place.
    let (mut blocks, mut since) = (vec![Block::default()], 0);
    while !operators.eof() {
        let (operator, offset) = operators.read_with_offset()?;
        if since >= DISTANCE {
            checked.extend([&body[copied..offset], &EMPTY_LOOP].concat());
            (copied, since) = (offset, 0);
        }
        since += 1;
        let mut branch = |depth: u32| {
            let block = blocks.iter_mut().nth_back(depth as usize).context("a branch leads nowhere")?;
            block.by_branch = block.by_branch.max(since);
            anyhow::Ok(())
        };
        // The engine refuses the other instructions that branch. A throw is a call to the host.
        match operator {
            Operator::Br { relative_depth }
            | Operator::BrIf { relative_depth }
            | Operator::BrOnNull { relative_depth }
            | Operator::BrOnNonNull { relative_depth } => branch(relative_depth)?,
            Operator::BrTable { targets } => {
                targets.targets().chain([Ok(targets.default())]).try_for_each(|depth| branch(depth?))?;
            }
            Operator::Call { .. } | Operator::CallIndirect { .. } | Operator::CallRef { .. } => {
                since = DISTANCE - AFTER_CALL
            }
            Operator::Block { .. } | Operator::TryTable { .. } => blocks.push(Block::default()),
            Operator::Loop { .. } => {
                blocks.push(Block::default());
                since = 0;
            }
            Operator::If { .. } => blocks.push(Block { by_branch: 0, by_condition: since }),
            Operator::Else => {
                let block = blocks.last_mut().context("an `else` has no `if`")?;
                block.by_branch = block.by_branch.max(since);
                since = std::mem::take(&mut block.by_condition);
            }
            Operator::End => {
                let block = blocks.pop().context("an `end` has no block")?;
                since = since.max(block.by_branch).max(block.by_condition);
            }
            _ => {}
        }
    }
    checked.extend(&body[copied..]);
    Ok(checked)
}
