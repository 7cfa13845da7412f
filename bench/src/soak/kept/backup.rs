//! A copy of every server's store, made and put back while all of them are down.

use harness::{Folder, Run, Server};

pub struct Backup {
    copies: Folder,
    stores: Vec<String>,
}

impl Backup {
    pub fn make(servers: &mut [Server]) -> Self {
        let store = |server: &Server| server.process().wait_log("Store Directory:").split('"').nth(1).unwrap().into();
        let backup = Self { copies: Folder::new(), stores: servers.iter().map(store).collect() };
        backup.while_down(servers, copy);
        backup
    }

    pub fn put_back(&self, servers: &mut [Server]) {
        self.while_down(servers, |store, own_copy| {
            std::fs::remove_dir_all(store).unwrap();
            copy(own_copy, store);
        });
    }

    /// `work` gets the paths of each store and of its copy.
    fn while_down(&self, servers: &mut [Server], work: impl Fn(&str, &str)) {
        servers.iter_mut().for_each(Server::kill);
        servers.iter().zip(&self.stores).for_each(|(server, store)| work(store, &self.copies.path(&server.name())));
        servers.iter_mut().for_each(Server::restart);
    }
}

fn copy(from: &str, to: &str) {
    Run::new("cp").args(&["-a", from, to]).run().exits(0);
}
