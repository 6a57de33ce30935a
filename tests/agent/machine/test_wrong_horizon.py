import asyncio

from cellcache_services._wire.messages import Batch, Heartbeat, Message
from tests.support.rig import overlapping


async def test_one_message_with_a_wrong_horizon_does_not_keep_the_stations_busy(rig):
    await rig.start(overlapping(1, items=(("/1", 9), ("/2", 9)), stations="ab"), "rrbr")
    header = rig.sites["a"].station.peers.by_id["b"].latest.model_copy(update={"horizon": 2**32})
    message = Message(to=("a",), header=header, body=Heartbeat())
    rig.sites["a"].agent.host.receive(Batch(reply_to="http://b:8100", messages=[message]))
    await asyncio.sleep(20)
    before = rig.calls("messages")
    await asyncio.sleep(5)
    assert before > 1000 and rig.calls("messages") - before < 50
