//! A plain WASI command that does what its last argument, the payload, says.

use std::error::Error;
use std::{env, fs, io};

fn main() -> Result<(), Box<dyn Error>> {
    let args: Vec<String> = env::args().collect();
    let payload = args.last().ok_or("no payload")?;
    match payload.split_once(' ').unwrap_or((payload, "")) {
        ("args", _) => print!("{args:?} {:?}", io::read_to_string(io::stdin())?),
        ("env", _) => env::vars().for_each(|(name, value)| print!("{name}={value};")),
        ("exit", status) => {
            println!("out");
            eprint!("err");
            std::process::exit(status.parse()?);
        }
        ("read", path) => print!("{}", fs::read_to_string(path)?),
        ("list", path) => {
            let entries = fs::read_dir(path)?.collect::<Result<Vec<_>, _>>()?;
            let names: std::collections::BTreeSet<_> = entries.iter().map(fs::DirEntry::file_name).collect();
            let links = entries.iter().filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_symlink())).count();
            print!("{} entries, {} names, {links} links", entries.len(), names.len());
        }
        ("write", path) => fs::write(path, "written")?,
        ("print", lines) => (0..lines.parse()?).for_each(|_: u64| println!("{:1023}", "line")),
        ("sleep", _) => std::thread::sleep(std::time::Duration::from_secs(600)),
        ("hoard", path) => loop {
            std::mem::forget(fs::File::open(path)?);
        },
        _ => panic!("no such order"),
    }
    Ok(())
}
