//! Compresses the stock policies, which are inside both programs.

use std::error::Error;
use std::path::PathBuf;
use std::{env, fs};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=stock");
    let folder = PathBuf::from(env::var("OUT_DIR")?);
    for entry in fs::read_dir("stock")? {
        let entry = entry?;
        fs::write(folder.join(entry.file_name()), miniz_oxide::deflate::compress_to_vec(&fs::read(entry.path())?, 9))?;
    }
    Ok(())
}
