"""The baseline for polls: a FastAPI route that does one Redis GET, and nothing else."""

import gc
import os
import socket

import redis.asyncio
import uvicorn
from fastapi import FastAPI, Response

app = FastAPI()
client = redis.asyncio.from_url(os.environ["DRIFTCHARGE_REDIS_URL"])


@app.get("/setpoints")
async def get_setpoints() -> Response:
    return Response(await client.get("bare"), media_type="application/json")


if __name__ == "__main__":
    listener = socket.create_server(("127.0.0.1", 0))
    print(listener.getsockname()[1], flush=True)
    gc.freeze()
    config = uvicorn.Config(app, log_level="warning", server_header=False, proxy_headers=False)
    uvicorn.Server(config).run([listener])
