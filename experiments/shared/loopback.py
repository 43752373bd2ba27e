"""torchrun for one machine, listening and connecting on 127.0.0.1 alone. It takes torchrun's arguments.

python -m experiments.shared.loopback --nproc-per-node=2 -m torchlsdem fit study.toml --out runs/study
"""

import os
import socket
import sys

from torch.distributed import TCPStore, run

LOOPBACK = "127.0.0.1"


def main() -> None:
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    # torchrun's own store would listen on every interface. It shares one that already has its port.
    listener = socket.create_server((LOOPBACK, 0))
    port = listener.getsockname()[1]
    store = TCPStore(LOOPBACK, port, is_master=True, multi_tenant=True, master_listen_fd=listener.detach())
    address = [f"--master-addr={LOOPBACK}", f"--master-port={store.port}", f"--local-addr={LOOPBACK}"]
    run.main([*address, *sys.argv[1:]])


if __name__ == "__main__":
    main()
