//! What only Go has: its libraries, and the slips of its authors.

use std::io;
use std::path::Path;
use std::sync::Barrier;

use harness::http::{HttpServer, response};
use harness::{Fleet, Folder, Message, Run, paths};

use super::{compile, passes, policy};

pub fn lint(folder: &Path) {
    passes(folder, "go", "vet . remaphore/...");
    assert_eq!(passes(folder, "gofmt", "-d .").out(), "");
}

fn project() -> (Folder, String) {
    let folder = Folder::new();
    policy(folder.dir(), &["new", "--lang", "go", "hello"]).exits(0);
    let hello = folder.path("hello");
    (folder, hello)
}

/// The module is the conformance suite's, so the compile cache has it.
#[test]
fn slips_name_their_cause_and_net_http_works() {
    let (fleet, original) = (Fleet::new(), paths::root().join("tests/guests/conformance/go"));
    Run::new("cp").arg("-R").arg(original).arg(fleet.path("project")).run().exits(0);
    policy(fleet.path("project"), &["build", "--output", &fleet.path("policy.wasm")]).exits(0);

    let both = Barrier::new(2);
    let web = HttpServer::serve(move |request| match request.path.as_str() {
        "/moved" => response(302, &["location: /here"], ""),
        "/cut" => b"HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nshort".to_vec(),
        "/both" => response(200, &[], both.wait().is_leader().to_string()),
        path => response(200, &[], [path.as_bytes(), &request.body].concat()),
    });
    let silent = HttpServer::raw(|mut stream| io::copy(&mut stream, &mut io::sink()).map(drop));
    let (origin, silent_origin) = (web.origin(), silent.origin());
    let manifest = format!(
        "module = 'policy.wasm'\nlimits.time = '60s'\nsettings.port = 300\n\
         [grants]\nstate = true\nhttp = ['{origin}', '{silent_origin}']"
    );
    let manifest = fleet.write("slips.toml", manifest);
    policy(fleet.dir(), &["run", &manifest, "--payload", "crash"]).exits(1).prints("main.handle(");
    let _listener = fleet.listen(&["--policy", &manifest]);

    let aside = fleet.read("project/only_in_go.go").lines().position(|line| line.contains("ASIDE")).unwrap() + 1;
    let address = origin.trim_start_matches("http://");
    for (order, status, text) in [
        ("status 256", "-1,", "Status must be from 0 to 255, not 256"),
        ("status -1", "-1,", "Status must be from 0 to 255, not -1"),
        ("crash", "-1,", "index out of range [7]"),
        ("panic-aside", "-1,", &format!("only_in_go.go:{aside}: aside")),
        ("register-late", "-1,", "call remaphore.Matches only once, from main"),
        ("store-for a b -1", "-1,", "the ttl is negative"),
        ("binary-key", "-1,", "the key is not UTF-8"),
        ("binary-slot", "-1,", "the slot word is not UTF-8"),
        ("binary-error", "-1,", "a\u{fffd}b"),
        ("is-denied", "0,", "true false"),
        ("typed-settings", "-1,", "must fit uint8, and is: number 300"),
        ("typed-settings", "-1,", "unknown setting \"port\""),
        ("read /absent", "-1,", "a folder that `read` or `write` grants"),
        ("exec", "-1,", "use remaphore/commands"),
        (&format!("dial {address}"), "-1,", "sockets are denied: use net/http"),
        (&format!("pinned {origin}"), "-1,", "the host does a policy's TLS"),
        (&format!("impatient {silent_origin}"), "-1,", "Client.Timeout exceeded"),
        (&format!("get {origin}/cut"), "-1,", "the connection failed"),
        (&format!("get {origin}/moved"), "0,", "200 /here"),
        (&format!("own-transport {origin}/own"), "0,", "200 /own"),
        (&format!("stream {origin}/of/ unknown-length"), "0,", "200 /of/unknown-length"),
        (&format!("together {origin}/both"), "0,", "done"),
        ("churn", "0,", "done"),
        ("load churns", "0,", "xxxx"),
    ] {
        let reply = fleet.tap().request(&Message::new("slip").payload(order).asking().sign(&fleet.admin.key)).text();
        assert!(reply.starts_with(status) && reply.contains(text), "{order}: {reply}");
    }
}

#[test]
fn a_function_that_is_not_registered_or_has_the_wrong_type_does_not_build() {
    let (folder, hello) = project();
    let source = folder.read("hello/main.go");
    let fails = |source: String, cause: &str| {
        folder.write("hello/main.go", source);
        policy(&hello, &["build"]).exits(2).says(cause);
    };
    fails(source.replace("remaphore.Handle", "// remaphore.Handle"), "call `remaphore.Handle(handle)` in main");
    let line = source.lines().count() + 1;
    for name in ["matches", "match", "Matches"] {
        let guard = format!("func {name}(remaphore.Message) (bool, error) {{ return false, nil }}");
        fails(format!("{source}{guard}"), &format!("main.go:{line}: `{name}` is not registered"));
    }
    let field = "func matches(remaphore.Message) bool { return report{}.Matches }; type report struct{ Matches bool }";
    fails(format!("{source}{field}"), "`matches` is not registered");
    fails(format!("{source}func checkSettings() error {{ return nil }}"), "remaphore.CheckSettings(checkSettings)");
    fails(source.replace("main() {", "main() { remaphore.Matches(handle)"), "string does not satisfy bool");
    fails(source.replace("package main", "package other"), "must be `package main`");
}

#[test]
fn a_new_project_is_vetted_and_tested_with_no_settings_and_no_build() {
    let (folder, hello) = project();
    let test = r#"package main
import ("remaphore"; "testing")
func TestText(t *testing.T) {
    if _, err := handle(remaphore.Message{Payload: []byte{0xff}}); err == nil { t.Fail() }
}"#;
    folder.write("hello/main_test.go", test);
    for args in [["vet", "./..."], ["mod", "tidy"], ["test", "./..."]] {
        compile(Run::new(paths::tool("go")).dir(&hello).args(&args)).exits(0);
    }
}

#[test]
fn an_embedded_file_or_a_module_beside_the_project_makes_it_stale() {
    let (folder, hello) = project();
    let source = folder.read("hello/main.go").replace("import ", "import \"embed\"\nimport _ \"beside\"\nimport ");
    folder.write("hello/main.go", source + "//go:embed note.txt rules/*.txt\nvar files embed.FS");
    folder.write("hello/go.mod", folder.read("hello/go.mod") + "require beside v0.0.0\nreplace beside => ../beside");
    folder.write("beside/go.mod", "module beside");
    let files = ["hello/note.txt", "beside/beside.go"];
    files.into_iter().for_each(|file| _ = folder.write(file, "package beside"));
    folder.write("hello/rules/a.txt", "");
    // As for a Go that go.mod had downloaded.
    let root = passes(folder.dir(), "go", "env GOROOT").out();
    let build = folder.remaphorectl(&["policy", "build", "hello"]);
    compile(build.env("GOMODCACHE", Path::new(root.trim()).parent().unwrap())).exits(0);
    for file in files {
        folder.write(file, "package beside // changed");
        policy(&hello, &["test"]).exits(2).says(&format!("{} has changed", file.trim_start_matches("hello/")));
        folder.write(file, "package beside");
    }
    for (file, changed) in [("hello/rules/b.txt", "rules has changed"), ("beside/more.go", "beside has changed")] {
        let file = folder.write(file, "package beside");
        policy(&hello, &["test"]).exits(2).says(changed);
        std::fs::remove_file(file).unwrap();
    }
    // Only a policy that imports net/http pays for it.
    let module = std::fs::read(folder.path("hello/hello.wasm")).unwrap();
    assert!(module.len() < 3 << 20 && !String::from_utf8_lossy(&module).contains("wasi:http/"));
}

#[test]
fn a_command_with_the_sdks_names_is_still_a_command() {
    let folder = Folder::new();
    folder.write("go.mod", "module remaphore\ngo 1.21");
    folder.write("internal/host/host.go", "package host");
    folder.write("bindings/mine.txt", "mine");
    folder.write("main.go", "package main\nimport _ \"remaphore/internal/host\"\nfunc main() {}");
    policy(folder.dir(), &["build", "--output", "old.wasm"]).exits(0);
    assert!(std::fs::read(folder.path("old.wasm")).unwrap().starts_with(b"\0asm\x01\0\0\0"));
    assert_eq!(folder.read("bindings/mine.txt"), "mine");
}
