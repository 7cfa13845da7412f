//! What only Python has: its libraries, and the slips of its authors.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use harness::http::{HttpServer, Request, response};
use harness::{Finished, Fleet, Folder, Message, Process, Run, paths};
use tokio_rustls::rustls::pki_types::PrivatePkcs8KeyDer;
use tokio_rustls::rustls::{self, ServerConfig, ServerConnection, StreamOwned};

use super::{compile, passes, policy};

pub fn lint(folder: &Path) {
    passes(folder, "ruff", "check --no-cache");
    passes(folder, "ruff", "format --no-cache --check");
    passes(folder, "mypy", "--cache-dir=/dev/null");
}

const PACKAGES: &str = ".venv/lib/python3/site-packages";

/// A listener with tests/guests/python-slips, which evaluates its payload.
struct Evaluator {
    fleet: Fleet,
    listener: Process,
    web: HttpServer,
    secure: HttpServer,
    silent: HttpServer,
}

impl Evaluator {
    fn start() -> Self {
        let fleet = Fleet::new();
        Run::new("cp").arg("-R").arg(paths::root().join("tests/guests/python-slips/.")).arg(fleet.dir()).run().exits(0);
        fleet.mkdir("rules");
        let packages = paths::target().join("guests/python-packages/.");
        Run::new("cp").arg("-R").arg(packages).arg(fleet.mkdir(PACKAGES)).run().exits(0);

        let web = HttpServer::serve(|request| match request.path.as_str() {
            "/moved" => response(302, &["Location: /there", "Set-Cookie: a=b"], ""),
            "/chunks" => b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n1\r\nb\r\n0\r\n\r\n".into(),
            "/cut" => b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n".into(),
            path => {
                let (cookie, body) = (request.header("cookie").unwrap_or("-"), String::from_utf8_lossy(&request.body));
                response(200, &[], format!("{} {path} {cookie} {body}", request.method))
            }
        });
        let silent = HttpServer::raw(|mut stream| {
            if Request::read(&mut stream)?.path == "/begun" {
                stream.write_all(b"HTTP/1.1 200 OK\r\n\r\na")?;
            }
            io::copy(&mut stream, &mut io::sink()).map(drop)
        });
        let secure = serve_tls(&fleet);
        let port = secure.address.port();
        let out = fleet.mkdir("out");
        let origins = format!(
            "'{}', '{}', 'https://127.0.0.1:{port}', 'https://localhost:{port}'",
            web.origin(),
            silent.origin()
        );
        fleet.write(
            "policy.toml",
            format!("module = 'slips.wasm'\nlimits.time = '60s'\n[grants]\nstate = true\nhttp = [{origins}]\nwrite = ['{out}']"),
        );
        fleet.write("cases.toml", "[[case]]\npayload = 'DATA'\noutput = 'packed'");
        compile(fleet.remaphorectl(&["policy", "build"]).env("BUILDERS_SECRET", "hidden"))
            .exits(0)
            .says("warning: policy.py:25: BUILDERS_SECRET is not set here");
        policy(fleet.dir(), &["test"]).exits(0);
        let listener =
            fleet.node().command(&["--policy", "policy.toml"]).env("SSL_CERT_FILE", fleet.path("ca.pem")).ready();
        Self { fleet, listener, web, secure, silent }
    }

    fn reply(&self, verb: &str, code: &str) -> String {
        self.fleet.tap().request(&Message::new(verb).payload(code).asking().sign(&self.fleet.admin.key)).text()
    }

    #[track_caller]
    fn gives(&self, code: &str, start: &str) {
        let reply = self.reply("handle", code);
        assert!(reply.starts_with(start), "{code} should give {start:?}: {reply}");
    }

    #[track_caller]
    fn fails(&self, code: &str, cause: &str) {
        let reply = self.reply("handle", code);
        let is_right = reply.starts_with("-1,") && reply.contains(cause) && reply.contains("(policy.py:");
        assert!(is_right && !reply.contains("hunter2"), "{code} should fail with {cause:?}: {reply}");
    }
}

/// Its certificate is for 127.0.0.1 alone, and is left in ca.pem.
fn serve_tls(folder: &Folder) -> HttpServer {
    let certified = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    folder.write("ca.pem", certified.cert.pem());
    let key = PrivatePkcs8KeyDer::from(certified.signing_key.serialize_der());
    #[allow(deprecated, reason = "the provider that the product is built with")]
    let config = ServerConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let config = Arc::new(config.with_single_cert(vec![certified.cert.der().clone()], key.into()).unwrap());
    HttpServer::raw(move |stream| {
        let mut stream = StreamOwned::new(ServerConnection::new(config.clone()).map_err(io::Error::other)?, stream);
        Request::read(&mut stream)?;
        stream.write_all(&response(200, &[], "private")).and_then(|()| stream.flush())
    })
}

fn values_are_converted_or_named(python: &Evaluator) {
    for (code, reply) in [
        ("types.Reply(status=0, output='all well')", "0,all well"),
        ("Reply(3.0, bytearray(b'x'))", "3,x"),
        ("raw.state.set('n', '1', ttl_ms=None) or state.get('n')", "0,1"),
        ("state.update('n', lambda old: str(int(old) + 1), ttl=timedelta(days=1))", "0,2"),
        ("log.warning(state.set('n', '1', None)) or state.update('n', bytes, 60)", "0,1"),
        ("raw.log.write('info', 5)", "0,"),
        ("(z := io.BytesIO(), zipfile.ZipFile(z, 'w').mkdir('a')) and zipfile.ZipFile(z).namelist()[0]", "0,a/"),
        ("KEPT[0].verb", "0,handle"),
        ("caught(Denied, lambda: commands.run('absent'))", "0,caught denied the command"),
        ("str(node.uptime() > timedelta() and node.load().one >= 0 and node.os() != '')", "0,True"),
    ] {
        python.gives(code, reply);
    }
    for (code, cause) in [
        ("Reply(500)", "status must be from 0 to 255, not 500"),
        ("types.Reply(status=500, output=b'')", "status must be from 0 to 255, not 500"),
        ("types.Reply(status=-1, output=b'')", "status must be from 0 to 255, not -1"),
        ("Reply('all well')", "status must be a whole number"),
        ("Reply(0, 5)", "output must be str or bytes, not 5"),
        ("'\\ud800'", "output must be valid Unicode"),
        ("{'a': 1}", "the result of `handle` must be"),
        ("Refuse('late')", "the result of `handle` must be"),
        ("state.set('n', 1)", "value must be str or bytes, not 1"),
        ("state.set('n', {'token': 'hunter2'})", "value must be str or bytes, not dict"),
        ("state.get(b'hunter2\\xff')", "key must be UTF-8 text"),
        ("state.set('n', '1', ttl=-1)", "ttl must be from 0"),
        ("state.get(None)", "key must be"),
        ("raw.state.set('n', b'1', -1)", "ttl_ms must be from 0"),
        ("raw.commands.run('say', ['word'])", "args must be pairs"),
        ("commands.run('say', word=None)", "the slot `word` must be"),
        ("commands.run('say', word=5)", "denied the command"),
        ("messages.send('**', 'done', 'x', 'id')", "denied"),
        ("subprocess.run(['ls'])", "use commands.run"),
        ("exec('raise Refuse(\"no\")')", "is returned, not raised"),
        ("messages.send('**', 5)", "verb must be"),
        ("sys.exit(3)", "SystemExit: 3"),
        ("__import__('csv')", "import it at the top of policy.py"),
        ("socket.socket()", "sockets are denied: use urllib.request or requests"),
        ("socket.create_connection(('127.0.0.1', 1))", "sockets are denied"),
    ] {
        python.fails(code, cause);
    }
    for (code, reply) in [
        ("Refuse('no') and True", "a Refuse is neither true nor false"),
        ("types.Verdict_Refuse(b'no')", "-2,no"),
        ("None", "the result of `matches` must be True, False or a Refuse, not None (policy.py:37)"),
        ("'yes'", "the result of `matches` must be"),
        ("1", "the result of `matches` must be"),
        ("Refuse(None)", "reason must be"),
    ] {
        let got = python.reply("matches", code);
        assert!(got.starts_with('-') && got.contains(reply), "{code}: {got}");
    }
    python.gives(
        &format!("KEPT.append(open('{}', 'w')) or str(KEPT[-1].write('kept'))", python.fleet.path("out/open")),
        "0,4",
    );
    assert_eq!(python.fleet.read("out/open"), "kept");
    python.listener.wait_log("File \"policy.py\", line 43, in handle");
}

fn http_libraries_work(python: &Evaluator) {
    let (web, silent, port) = (python.web.origin(), python.silent.origin(), python.secure.address.port());
    for (code, reply) in [
        (format!("requests.post('{web}/a', json=[1], params={{'b': 'c'}}).text"), "0,POST /a?b=c - [1]"),
        (format!("requests.put('{web}/a', data=iter([b'x', b'y'])).text"), "0,PUT /a - xy"),
        (format!("requests.post('{web}/a', data='blåbærsyltetøy på brød'.encode()).text"), "0,POST /a - bl"),
        (format!("requests.get('{web}/moved').text"), "0,GET /there a=b"),
        (format!("requests.head('{web}/').reason"), "0,OK"),
        (format!("urllib.request.urlopen('{web}/moved').read()"), "0,GET /there"),
        (format!("urllib.request.urlopen('{web}/chunks').read()"), "0,ab"),
        (format!("requests.get('https://127.0.0.1:{port}').text"), "0,private"),
        (format!("urllib.request.urlopen('https://127.0.0.1:{port}').read()"), "0,private"),
        (format!("caught(requests.ReadTimeout, lambda: requests.get('{silent}', timeout=(50, 0.1)))"), "0,caught"),
        (format!("caught(TimeoutError, lambda: urllib.request.urlopen('{silent}', timeout=0.1))"), "0,caught"),
        (format!("caught(TimeoutError, urllib.request.urlopen('{silent}/begun', timeout=2).read)"), "0,caught"),
        (
            format!(
                "socket.setdefaulttimeout(0.1) or caught(TimeoutError, lambda: urllib.request.urlopen('{silent}'))"
            ),
            "0,caught",
        ),
        (format!("str(urllib.request.urlopen('{web}').headers)"), "0,content-length"),
    ] {
        python.gives(&code, reply);
    }
    let other = HttpServer::serve(|_| response(200, &[], "reached"));
    for (code, cause) in [
        (format!("requests.get('{}')", other.origin()), "denied: it needs the grant `http`"),
        (format!("urllib.request.urlopen('{}')", other.origin()), "URLError"),
        (format!("urllib.request.urlopen('{web}/cut').read()"), "ConnectionError: HTTP to"),
        (format!("requests.get('https://localhost:{port}')"), "certificate is not trusted"),
        (format!("requests.get('https://127.0.0.1:{port}', verify=False)"), "`verify` cannot be used"),
        (format!("requests.get('{web}', proxies={{'http': '{web}'}})"), "cannot choose a proxy"),
        (format!("requests.get('{web}', headers={{'Host': 'other.test'}})"), "a Host other than its URL's"),
        (format!("requests.get('{web}', headers={{'Key': 'hunter2\\n'}})"), "InvalidHeader: the header 'Key' is not"),
        (
            format!("urllib.request.urlopen(urllib.request.Request('{web}', None, {{'Key': 'hunter2\\n'}}))"),
            "'Key' is not",
        ),
        (format!("urllib.request.urlopen('{web}/a b?hunter2')"), "the URL holds a space"),
        ("urllib.request.urlopen('a.test/?hunter2')".into(), "the URL must begin with http://"),
        ("requests.get('a.test/?hunter2')".into(), "MissingSchema: the URL is not valid"),
    ] {
        python.fails(&code, cause);
    }
}

fn nothing_of_the_build_shows(python: &Evaluator) {
    python.gives("repr((EARLY, dict(os.environ)))", "0,(None, {})");
    for code in ["str(random.random())", "str(GENERATOR.random())"] {
        assert_ne!(python.reply("handle", code), python.reply("handle", code), "{code}");
    }
    let code = format!("requests.get('{}').text + caught(Exception, lambda: 1 / 0) + {{}}['key']", python.web.origin());
    let run = policy(python.fleet.dir(), &["run", "--payload", &code]);
    run.exits(1).prints("KeyError: 'key' (policy.py:43)").never_shows("denied");
    let code = format!("str(Path('{}').exists())", python.fleet.path("rules/lock"));
    policy(python.fleet.dir(), &["run", "--payload", &code]).prints("denied: reading ").prints("/rules\"]");
}

fn what_was_packed_makes_the_module_stale(python: &Evaluator) {
    for file in ["data.txt", &format!("{PACKAGES}/requests/api.py")] {
        let before = python.fleet.read(file);
        python.fleet.write(file, format!("{before}\n"));
        policy(python.fleet.dir(), &["test"]).exits(2).says(&format!("{file} has changed"));
        python.fleet.write(file, before);
    }
    python.fleet.write("notes.txt", "in a folder that only imports have listed");
    python.fleet.write("rules/new.txt", "");
    policy(python.fleet.dir(), &["test"]).exits(2).says("rules has changed");
}

#[test]
fn libraries_work_and_slips_are_explained() {
    let python = Evaluator::start();
    values_are_converted_or_named(&python);
    http_libraries_work(&python);
    nothing_of_the_build_shows(&python);
    what_was_packed_makes_the_module_stale(&python);

    // The build has written the bindings that these two call.
    let (root, bindings) = (paths::root(), python.fleet.path("bindings"));
    let sources = "guest-sdk/python/remaphore host/assets/entry/python";
    passes(&root, "ruff", &format!("check --no-cache {sources}"));
    passes(&root, "ruff", &format!("format --no-cache --check {sources}"));
    let options = "--strict --python-version=3.14 --follow-imports=silent --cache-dir=/dev/null";
    let mypy = Run::new(paths::tool("mypy"))
        .dir(root)
        .with(|command| command.args(options.split(' ').chain(sources.split(' '))));
    compile(mypy.env("MYPYPATH", bindings)).exits(0);
}

#[track_caller]
fn does_not_build(files: &[(&str, &str)]) -> Finished {
    let folder = Folder::new();
    files.iter().for_each(|(name, text)| drop(folder.write(name, text)));
    let built = policy(folder.dir(), &["build", "--output", "out.wasm"]).exits(2).never_shows("wasm backtrace");
    assert!(!folder.has("out.wasm"));
    built
}

#[test]
fn a_misspelt_guard_does_not_build() {
    does_not_build(&[("policy.py", "def handle(message): ...\ndef match(message): return False")])
        .says("`match` would never be called: name it `matches`")
        .says("policy.py:2");
    let class = "class Handler:\n def check_settings(self): ...\n def match(self, m): ...\n def handle(self, m): ...";
    does_not_build(&[("policy.py", class)]).says("the class Handler must define `matches`");
}

/// The import succeeds only if the project's module wins over the SDK.
#[test]
fn a_module_may_have_the_sdks_name_but_handle_must_be_there() {
    does_not_build(&[("policy.py", "from remaphore import MINE"), ("remaphore.py", "MINE = 1")])
        .says("policy.py must define `handle(message)`");
}

#[test]
fn another_version_than_the_required_one_does_not_build() {
    let installed = format!("{PACKAGES}/some_name-1.0.dist-info/METADATA");
    does_not_build(&[
        ("policy.py", ""),
        ("requirements.txt", "-r more.txt"),
        ("more.txt", "Some-Name==2.0"),
        (&installed, ""),
    ])
    .says("asks for some-name==2.0, but .venv has 1.0")
    .says(".venv/bin/pip install -r requirements.txt");
}

/// The system's Python has pip, since the tools come from it.
#[test]
fn the_systems_packages_are_not_packed() {
    does_not_build(&[("policy.py", "import pip")]).says("No module named 'pip'").says("python3 -m venv .venv");
}

#[test]
fn native_code_does_not_build() {
    let library = format!("{PACKAGES}/fast.cpython-312-x86_64-linux-gnu.so");
    does_not_build(&[("policy.py", "import fast"), (&library, "\x7fELF")])
        .says("File \"policy.py\", line 1")
        .says("fast is native code");
}
