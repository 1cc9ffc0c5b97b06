// GET /PAUSE_MS/ROUNDS. The pause holds nothing; the computation holds the one thread.
const crypto = require("crypto");
const http = require("http");

http
  .createServer((request, response) => {
    const [pause, rounds] = request.url.split("/").slice(1).map(Number);
    setTimeout(() => response.end(crypto.pbkdf2Sync("word", "salt", rounds, 32, "sha256")), pause);
  })
  .listen({ host: "127.0.0.1", port: Number(process.argv[2]), backlog: 1024 });
