// Uses `fs` in an empty folder, and tells what happened. Node and the SDK must tell the same.
export async function files(fs, top) {
  const [a, b, c, deep] = ["a", "b", "c", "x/y/z"].map((name) => `${top}/${name}`);
  const kinds = (it) => [it.isFile(), it.isDirectory(), it.isSymbolicLink()];
  const part = Buffer.alloc(4);
  let fd;
  const steps = [
    () => fs.readFileSync(a),
    () => fs.readFileSync(""),
    () => fs.writeFileSync(a, "blåbær"),
    () => fs.writeFileSync(a, "again", { flag: "wx" }),
    () => fs.appendFileSync(a, Uint8Array.of(0, 33, 255).subarray(1), { flag: undefined }),
    () => [fs.readFileSync(a, "utf8"), fs.readFileSync(a, { encoding: "hex" }), Buffer.isBuffer(fs.readFileSync(a))],
    () => fs.writeFileSync(b, "aGk=", "base64"),
    () => fs.readFileSync(new URL(`file://${b}`)).toString(),
    () => fs.appendFileSync(c, "0123456789".repeat(30_000)),
    () => [fs.statSync(c).size, kinds(fs.statSync(c)), Math.abs(fs.statSync(c).mtime - Date.now()) < 600_000],
    () => void (fd = fs.openSync(c, "r+")),
    () => [fs.readSync(fd, part, 1, 3, 299_998), `${part}`, fs.readSync(fd, part), `${part}`],
    () => [fs.writeSync(fd, "ab"), fs.writeSync(fd, part, 1, 2, 0), fs.readSync(fd, part, { position: 3 }), `${part}`],
    () => [fs.fstatSync(fd).size, fs.closeSync(fd), fs.readFileSync(c, "latin1").slice(0, 8)],
    () => fs.closeSync(fd),
    () => fs.mkdirSync(deep),
    () => [fs.mkdirSync(deep, { recursive: true }), fs.mkdirSync(deep, { recursive: true })],
    () => fs.mkdirSync(deep),
    () => fs.mkdirSync(a, { recursive: true }),
    () => fs.readFileSync(deep),
    () => fs.writeFileSync(deep, ""),
    () => fs.readdirSync(a),
    () => fs.copyFileSync(a, b, fs.constants.COPYFILE_EXCL),
    () => [fs.copyFileSync(b, `${deep}/copy`), fs.renameSync(b, `${top}/x/moved`), fs.existsSync(b), fs.existsSync(a)],
    () => fs.readdirSync(`${top}/x/`, { recursive: true }).sort(),
    () => fs.readdirSync(top, { withFileTypes: true }).map((entry) => [entry.name, kinds(entry)]),
    () => [fs.readlinkSync(`${top}/link`), kinds(fs.lstatSync(`${top}/link`)), kinds(fs.statSync(`${top}/link`))],
    () => [fs.statSync(b, { throwIfNoEntry: false }), fs.accessSync(a, fs.constants.W_OK), fs.accessSync(top, 6)],
    () => fs.accessSync(b),
    () => fs.rmdirSync(deep),
    () => fs.rmSync(deep),
    () => fs.rmSync(b),
    () => [fs.rmSync(b, { force: true }), fs.rmSync(`${top}/link`, { recursive: true }), fs.existsSync(deep)],
    () => fs.promises.rm(`${top}/x`, { recursive: true }),
    () => fs.promises.unlink(b),
    () => fs.promises.readdir(top),
  ];
  const told = [];
  for (const step of steps) {
    try {
      told.push(JSON.stringify(await step()) ?? "nothing");
    } catch (error) {
      told.push(error.code ?? `${error}`);
    }
  }
  return told.join("\n").replaceAll(top, "");
}
