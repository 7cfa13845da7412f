//! Any bytes as `fleet.toml`: no panic, an edit that says what was asked, and the same result however it is saved.

#![no_main]

use remaphore_fuzz::folder::{FleetFile, rewrite};
use remaphore_fuzz::protocol::fleet::{Contents, Labels, Member};
use remaphore_fuzz::protocol::keys::PrivateKey;
use remaphore_fuzz::text::encoding;

fn read(bytes: &[u8]) -> Option<Contents> {
    let file = FleetFile::parse("fleet.toml".as_ref(), bytes).ok()?;
    let _ = file.check_rules();
    Some(file.contents)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(old) = read(bytes) else { return };
    let windows = format!("\u{feff}{}", encoding::decode(bytes).replace('\n', "\r\n"));
    assert_eq!(read(&windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).as_ref(), Some(&old));

    let mut new = old.clone();
    let key = PrivateKey::from_seed(&[9; 32]).public().clone();
    new.members.push(Member { name: "zzzz.new".into(), key, labels: Labels::default(), listens: false });
    new.members.sort_by(|a, b| a.name.cmp(&b.name));
    new.allow.reverse();
    if let Ok(edited) = rewrite("fleet.toml".as_ref(), Some((bytes, &old)), &new) {
        assert_eq!(read(&edited), Some(new));
    }
});
