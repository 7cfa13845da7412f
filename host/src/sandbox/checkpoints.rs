//! Adding checks of the time limit to long stretches of a policy's code, before it is compiled.
//!
//! Wasmtime checks in loops and on entering a function, but not on returning from one. A deep recursion
//! with much code after its call could compute for minutes on its way back out. An empty loop is a check.

use anyhow::{Context, Result, ensure};
use wasm_encoder::Encode;
use wasmparser::{BinaryReader, FunctionBody, Operator, Parser};

/// The most instructions between two checks, within one function.
pub const DISTANCE: u32 = 256;
/// The most between a call and a return, since 65,536 returns can follow each other with no check.
pub const BEFORE_RETURN: u32 = 16;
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

/// The function itself is the outermost of the open blocks.
fn may_return(operator: &Operator<'_>, open_blocks: usize) -> bool {
    let is_outermost = |depth: u32| depth as usize + 1 == open_blocks;
    match operator {
        Operator::Return => true,
        Operator::End => is_outermost(0),
        _ => branches(operator).into_iter().any(is_outermost),
    }
}

/// The depths that it may branch to. The engine refuses the other instructions that branch, and a throw
/// is a call to the host.
fn branches(operator: &Operator<'_>) -> Vec<u32> {
    match operator {
        Operator::Br { relative_depth }
        | Operator::BrIf { relative_depth }
        | Operator::BrOnNull { relative_depth }
        | Operator::BrOnNonNull { relative_depth } => vec![*relative_depth],
        Operator::BrTable { targets } => targets.targets().flatten().chain([targets.default()]).collect(),
        _ => Vec::new(),
    }
}

fn to_function(body: &[u8]) -> Result<Vec<u8>> {
    let mut operators = FunctionBody::new(BinaryReader::new(body, 0)).get_operators_reader()?;
    let (mut checked, mut copied) = (Vec::with_capacity(body.len()), 0);
    // `since` is the most instructions since a check, on any way to this place.
    let (mut blocks, mut since, mut has_called) = (vec![Block::default()], 0, false);
    while !operators.eof() {
        let (operator, offset) = operators.read_with_offset()?;
        let is_due = since >= DISTANCE || (has_called && since > BEFORE_RETURN && may_return(&operator, blocks.len()));
        if is_due {
            checked.extend([&body[copied..offset], &EMPTY_LOOP].concat());
            (copied, since) = (offset, 0);
        }
        since += 1;
        for depth in branches(&operator) {
            let block = blocks.iter_mut().nth_back(depth as usize).context("a branch leads nowhere")?;
            block.by_branch = block.by_branch.max(since);
        }
        match operator {
            Operator::Call { .. } | Operator::CallIndirect { .. } | Operator::CallRef { .. } => {
                (since, has_called) = (0, true)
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

#[cfg(test)]
mod tests {
    use super::*;

    /// The checks that a function gets. In `body`, `N*` stands for that many `nop`.
    fn checks(body: &str) -> usize {
        let spell =
            |word: &str| word.strip_suffix('*').map_or(word.into(), |count| "nop ".repeat(count.parse().unwrap()));
        let body = body.split(' ').map(spell).collect::<Vec<String>>().join(" ");
        let wasm = wat::parse_str(format!("(component (core module (func (param i32) {body})))")).unwrap();
        let checked = add(&wasm).unwrap();
        wasmparser::Validator::new().validate_all(&checked).unwrap();
        checked.windows(3).filter(|bytes| *bytes == EMPTY_LOOP).count()
    }

    #[test]
    fn every_long_way_through_a_function_gets_a_check_and_no_short_one() {
        const CALL: &str = "local.get 0 call 0";
        for (body, expected) in [
            ("200*".into(), 0),
            ("1000*".into(), 3),
            (format!("200* {CALL} 200* {CALL} 10*"), 0),
            (format!("{CALL} 20*"), 1),
            (format!("{CALL} 20* local.get 0 br_if 0 {CALL}"), 1),
            (format!("{CALL} block 20* local.get 0 br_table 0 1 end {CALL}"), 1),
            (format!("{CALL} 20* return"), 1),
            // A call that can be skipped resets nothing.
            (format!("200* local.get 0 if {CALL} end 200* {CALL}"), 1),
            (format!("200* block local.get 0 br_if 0 {CALL} end 200* {CALL}"), 1),
            (format!("200* local.get 0 if {CALL} else {CALL} end 200* {CALL}"), 0),
        ] {
            assert_eq!(checks(&body), expected, "{body}");
        }
    }
}
