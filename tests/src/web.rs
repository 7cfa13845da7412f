//! A real nginx and a real tinyproxy, each on a loopback port of its own.

use std::net::TcpStream;

use crate::{Folder, Port, Process, Run, paths, wait_until};

/// Killed on drop.
pub struct Daemon {
    pub port: Port,
    process: Process,
    folder: Folder,
}

impl Daemon {
    /// `servers` is the inside of nginx's `http` block, in which `LISTEN` stands for the address.
    pub fn nginx(servers: &str) -> Self {
        let (folder, port) = (Folder::new(), Port::free());
        let scratch: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|name| format!("{name}_temp_path {name};\n"))
            .concat();
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}\nhttp {{ access_log log;\n{scratch}{}\n}}",
            servers.replace("LISTEN", &port.to_string())
        );
        let config = folder.write("nginx.conf", config);
        let run = Run::new(paths::tool("nginx")).args(&["-e", "stderr", "-p", &folder.path(""), "-c", &config]);
        Self::start(run, port, folder)
    }

    /// `more` is further lines of its config.
    pub fn tinyproxy(more: &str) -> Self {
        let (folder, port) = (Folder::new(), Port::free());
        let config = format!(
            "Listen 127.0.0.1\nPort {}\nLogLevel Connect\nLogFile \"{}\"\n{more}\n",
            port.number,
            folder.path("log")
        );
        let run = Run::new(paths::tool("tinyproxy")).args(&["-d", "-c", &folder.write("tinyproxy.conf", config)]);
        Self::start(run, port, folder)
    }

    fn start(run: Run, port: Port, folder: Folder) -> Self {
        let daemon = Self { process: run.spawn(), port, folder };
        wait_until("the daemon's port", || {
            assert!(daemon.process.is_running(), "it has ended");
            TcpStream::connect(daemon.port.to_string()).is_ok()
        });
        daemon
    }

    /// `http://127.0.0.1:PORT`
    pub fn origin(&self) -> String {
        format!("http://{}", self.port)
    }

    /// A line for each request.
    pub fn log(&self) -> String {
        self.folder.read("log")
    }
}
